import signal

from hypothesis import HealthCheck, settings

settings.register_profile(
    "dto", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("dto")

# A shell starts its background jobs with Ctrl-C ignored, and the tests of Ctrl-C would then wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
