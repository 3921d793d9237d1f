"""librdkafka's mock cluster on loopback, with the controls that only its C interface has."""

import ctypes
import itertools
from pathlib import Path

import confluent_kafka as kafka
from confluent_kafka import cimpl

PRODUCE, OFFSET_COMMIT = 0, 8  # keys of the protocol

_library = ctypes.CDLL(cimpl.__file__)  # and through it the librdkafka that it links
for _name in ("conf_new", "new", "mock_cluster_new"):
    getattr(_library, f"rd_kafka_{_name}").restype = ctypes.c_void_p
_library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p

# The mock waits for most of a session when a group changes.
QUICK = "session.timeout.ms=2000\nheartbeat.interval.ms=100\nreconnect.backoff.max.ms=200\n"


class Broker:
    """Any broker, as another client sees it."""

    def __init__(self, address):
        self.address = address
        self._common = {"bootstrap.servers": address, "log_level": 0}

    def send(self, topic, values, partitions=1):
        """To each partition in turn."""
        producer, errors = kafka.Producer(self._common), []
        for n, value in enumerate(values):
            report = lambda error, _: error and errors.append(error)  # noqa: E731
            producer.produce(topic, value, partition=n % partitions, on_delivery=report)
            if n % 2000 == 1999:
                producer.flush(60)
        assert (producer.flush(60), errors) == (0, [])

    def committed(self, topic, partitions=1, group=None):
        consumer = kafka.Consumer(self._common | {"group.id": group or topic})
        try:
            places = [kafka.TopicPartition(topic, n) for n in range(partitions)]
            return [max(0, each.offset) for each in consumer.committed(places, timeout=30)]
        finally:
            consumer.close()

    def messages(self, topic):
        """Those of its first partition."""
        settings = {"group.id": "look", "enable.partition.eof": True, "fetch.wait.max.ms": 10}
        consumer = kafka.Consumer(self._common | settings | {"enable.auto.commit": False})
        try:
            consumer.assign([kafka.TopicPartition(topic, 0, kafka.OFFSET_BEGINNING)])
            polled = iter(lambda: consumer.poll(30), None)
            return list(itertools.takewhile(lambda message: not message.error(), polled))
        finally:
            consumer.close()


class Mock(Broker):
    """A partition keeps its last 5 MB."""

    def __init__(self):
        settings = ctypes.c_void_p(_library.rd_kafka_conf_new())
        _library.rd_kafka_conf_set(settings, b"log_level", b"0", None, ctypes.c_size_t(0))
        self._owner = ctypes.c_void_p(_library.rd_kafka_new(0, settings, None, ctypes.c_size_t(0)))
        self._cluster = ctypes.c_void_p(_library.rd_kafka_mock_cluster_new(self._owner, 1))
        self._numbers = itertools.count()
        super().__init__(self.call("cluster_bootstraps").decode())
        self.call("group_initial_rebalance_delay_ms", 0)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.call("cluster_destroy")
        _library.rd_kafka_destroy(self._owner)

    def call(self, name, *arguments):
        return getattr(_library, f"rd_kafka_mock_{name}")(self._cluster, *arguments)

    def topic(self, values=(), partitions=1):
        name = f"night{next(self._numbers)}"
        assert self.call("topic_create", name.encode(), partitions, 1) == 0
        if values:
            self.send(name, values, partitions)
        return name

    def refuse(self, request, *codes):
        """Answer the next requests of this kind with these errors."""
        errors = (ctypes.c_int * len(codes))(*codes)
        self.call("push_request_errors_array", request, ctypes.c_size_t(len(codes)), errors)

    def url(self, topic, folder, *options, settings=""):
        """As a source, for a group that is named after the topic."""
        (path := Path(folder) / f"{topic}.conf").write_text(QUICK + settings)
        listed = ",".join([f"group={topic}", f"config={path}", *options])
        return f"kafka://{self.address}/{topic}#{listed}"
