"""Stamps out of Avro alerts from a broker: python -m benchmarks.alerts SIDE SURVEY STAMPS

Each run fills a mock cluster, and reads it from another process. The clock starts with the first
stamp, so that joining the group is left out.
"""

import gzip
import io
import itertools
import json
import pickle
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.job import Job

COUNT, PARTITIONS = 5000, 100  # the mock keeps 5 MB of each


def _job(survey: str, title: str) -> Job:
    ours, peer = (
        f"python -m benchmarks.alerts {side} {survey} stamps.pickle > {side}"
        for side in ("ours", "peer")
    )
    peers = "confluent-kafka, fastavro, astropy"
    return Job(title, peers, ("stamps.pickle",), ours, peer, "cmp ours peer", ratio=0.4)


JOBS = {
    "alerts": _job("ztf", "Decode stamps from Kafka, in Avro containers"),
    "alerts-by-id": _job("rubin", "Decode stamps from Kafka, in Avro with a schema id"),
}


def ours(survey: str, broker: str, topic: str) -> Iterator[Any]:
    import fitsstream as fs

    avro = "cutoutDifference" + (".stampData" if survey == "ztf" else ",schema=alert.avsc")
    with fs.read(f"kafka://{broker}/{topic}#group=bench,avro={avro}").hdus() as hdus:
        for hdu in hdus:
            yield hdu.read()


def peer(survey: str, broker: str, topic: str) -> Iterator[Any]:
    import fastavro
    from astropy.io import fits
    from confluent_kafka import Consumer

    schema = fastavro.schema.load_schema("alert.avsc")
    settings = {"bootstrap.servers": broker, "group.id": "bench", "auto.offset.reset": "earliest"}
    consumer = Consumer(settings | {"fetch.queue.backoff.ms": 5})  # or it stalls for seconds
    consumer.subscribe([topic])
    try:
        while True:
            packet = consumer.poll().value()
            if survey == "ztf":
                stamp = next(fastavro.reader(io.BytesIO(packet)))["cutoutDifference"]["stampData"]
            else:
                stamp = fastavro.schemaless_reader(io.BytesIO(packet[5:]), schema)[
                    "cutoutDifference"
                ]
            with fits.open(io.BytesIO(gzip.decompress(stamp))) as hdus:
                yield hdus[0].data
    finally:
        consumer.close()


def read(side: str, survey: str, stamps: str) -> None:
    # The broker ends with its input. It is not waited for, or its memory would count as ours.
    command = [sys.executable, "-m", __spec__.name, "serve", survey, stamps]
    broker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    images = {"ours": ours, "peer": peer}[side](survey, *broker.stdout.readline().split())
    centres, start = [float(next(images)[31, 31])], time.perf_counter()
    centres += [float(pixels[31, 31]) for pixels in itertools.islice(images, COUNT - 1)]
    Path("seconds").write_text(str(time.perf_counter() - start))
    images.close()
    print(sorted(centres))


def serve(survey: str, stamps: str) -> None:
    from tests.live import alerts, brokers

    Path("alert.avsc").write_text(json.dumps(alerts.RUBIN))
    blobs, pack = pickle.loads(Path(stamps).read_bytes()), getattr(alerts, survey)
    # Writing each packet anew would take longer than all the rest.
    models = {
        size: pack(b"?" * size, others=blobs[0], history=10).split(b"?" * size)
        for size in set(map(len, blobs))
    }
    with brokers.Mock() as mock:
        topic = mock.topic((blob.join(models[len(blob)]) for blob in blobs), PARTITIONS)
        print(mock.address, topic, flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1] == "serve" else read(*sys.argv[1:])
