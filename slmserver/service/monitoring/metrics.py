"""Prometheus metrics, made from the events."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from slmserver.config.tables import ConfigError
from slmserver.service.monitoring.monitor import Listener
from slmserver.service.wire.access import split_address

_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5, 1, 5)


@contextmanager
def serving_metrics(address: str) -> Iterator[Listener]:
    """Serve metrics over HTTP, giving the listener that feeds them. Raises ConfigError."""
    try:
        import prometheus_client as prometheus
    except ImportError:
        raise ConfigError("server.metrics needs slmserver's extra `metrics`") from None
    registry = prometheus.CollectorRegistry()
    prometheus.ProcessCollector(registry=registry)
    own: dict[str, Any] = {"namespace": "slmserver", "registry": registry}
    frames = prometheus.Counter("frames", "Frames shown", **own)
    late = prometheus.Counter("late_frames", "Frames of sequences that were late", **own)
    requests = prometheus.Counter("requests", "Changes, and refusals", ["op", "code"], **own)
    runs = prometheus.Counter("runs", "Runs of sequences", ["outcome"], **own)
    fault = prometheus.Gauge("fault", "1 while a part has a fault", ["part"], **own)
    latency = prometheus.Histogram(
        "latency_seconds", "From a request to the driver", buckets=_BUCKETS_S, **own
    )
    figures = {
        name: prometheus.Gauge(name, "Of the last frame", **own)
        for name in ("uniformity", "efficiency", "q_min", "traps")
    }
    for part in ("driver", "solver", "state"):
        fault.labels(part).set(0)

    def count(topic: str, fields: dict[str, Any]) -> None:
        if topic == "frame":
            frames.inc()
            late.inc(fields["late"])
            if fields["latency_ms"] is not None:
                latency.observe(fields["latency_ms"] / 1e3)
            for name, gauge in figures.items():
                gauge.set(fields[name])
        elif topic == "request":
            requests.labels(fields["op"], fields["code"]).inc()
        elif topic == "run":
            runs.labels(fields["outcome"]).inc()
            if fields["frames_shown"]:  # the frame that stays up counts against the request
                figures["uniformity"].set(fields["end_uniformity"])
        elif topic == "fault":
            fault.labels(fields["part"]).set(fields["message"] is not None)

    host, port = split_address(address) or ("", 0)
    try:
        server, _ = prometheus.start_http_server(port, host, registry)
    except OSError as error:
        raise ConfigError(f"cannot serve metrics on {address}: {error.strerror}") from None
    try:
        yield count
    finally:
        server.shutdown()
        server.server_close()
