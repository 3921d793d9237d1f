"""Alert stamps from Kafka into a table of their statistics: python alert_night.py TABLE [URL]

    python alert_night.py stamps.fits \\
        'kafka://broker:9092/alerts#group=stamps,avro=cutoutDifference.stampData'

It runs until SIGTERM, and after a kill goes on where it was. With no URL, it makes up a short night
on a broker of its own. It needs the `kafka` extra.
"""

import gzip
import io
import sys

import numpy as np

import fitsstream as fs
from fitsstream.service import LiveTable
from fitsstream.stages import tap


def tabulate(path, url, idle=None):
    alert = ""

    def note_name(event):
        nonlocal alert
        if isinstance(event, fs.FileStart):
            alert = event.name.rpartition("/")[2]

    stamps = fs.read(url, idle=idle, on_warning=print) | tap(note_name)
    with LiveTable(path, name="STAMPS", formats={"ALERT": "80A"}) as table, stamps.hdus() as hdus:
        for hdu in hdus:
            if hdu.index == 0 and (pixels := hdu.read()) is not None:
                table.append({name: [value] for name, value in measured(alert, pixels).items()})
                table.flush()  # asking for the next stamp tells the broker that this one is done


def measured(alert, pixels):
    pixels = np.ma.filled(pixels.astype(float), np.nan)
    median = np.nanmedian(pixels)
    return {
        "ALERT": alert,
        "MEDIAN": median,
        "NOISE": 1.4826 * np.nanmedian(abs(pixels - median)),
        "PEAK": np.nanmax(pixels),
        "BLANKS": np.isnan(pixels).sum(),
    }


def made_up_alerts(count):
    """As ZTF packs them: an Avro container with a gzipped stamp. Some lie at a chip's edge."""
    import fastavro

    cutout = {
        "type": "record",
        "name": "cutout",
        "fields": [{"name": "stampData", "type": "bytes"}],
    }
    fields = [{"name": "candid", "type": "long"}, {"name": "cutoutDifference", "type": cutout}]
    schema = {"type": "record", "name": "alert", "fields": fields}
    rng, (y, x) = np.random.default_rng(1), np.ogrid[-31:32, -31:32]
    for n in range(count):
        pixels = rng.normal(0, 10, (63, 63)) + rng.uniform(100, 900) * np.exp(-(x * x + y * y) / 4)
        if n % 10 == 0:
            pixels[0] = np.nan
        fs.build(fs.Image(pixels.astype("f4"))).run(stamp := bytearray())
        record = {"candid": n, "cutoutDifference": {"stampData": gzip.compress(stamp)}}
        fastavro.writer(packet := io.BytesIO(), schema, [record])
        yield packet.getvalue()


def rehearse(path):
    from confluent_kafka import Producer

    survey = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    [broker] = survey.list_topics(timeout=30).brokers.values()
    for packet in made_up_alerts(50):
        survey.produce("alerts", packet)
    survey.flush(30)
    options = "group=stamps,avro=cutoutDifference.stampData"
    tabulate(path, f"kafka://{broker.host}:{broker.port}/alerts#{options}", idle=0.2)


if __name__ == "__main__":
    (tabulate if sys.argv[2:] else rehearse)(*sys.argv[1:])
