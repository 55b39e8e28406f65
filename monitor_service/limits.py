"""Every limit on what users may send. `docs/reference/grpc.md` lists them."""

# The rule sums the sixth power of omega - C over a run: (2e40)^6 * 1e9 is 6e250, and a double ends at 1.8e308.
MAX_OMEGA = 1e40
MAX_LABEL = 2**31 - 1
# Whole numbers up to here survive JSON, JavaScript and Prometheus, which all hold them as doubles.
MAX_STEP = 2**53

MAX_BATCH_EVENTS = 1_000_000
# An event takes 20 bytes, so a batch that is too long meets the limit above, with its clearer message, first.
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_RUN_EVENTS = 200_000_000
MAX_PAIR = 2**53
MAX_GROUP_SHOTS = 2**31 - 1
MAX_SOURCES = 100_000
MAX_RUNS = 100_000
MAX_PENDING_BYTES = 256 * 2**20
MAX_HTTP_CONNECTIONS = 128
MAX_STREAMS = 4096
MAX_METRIC_RUNS = 2000

MAX_NAME_LENGTH = 200
MAX_TAGS = 64
MAX_TAG_LENGTH = 1000
MAX_DECLARED_LABELS = 10_000
MAX_STARTS = 16
MAX_OBSERVABLES = 64
MAX_RATE_POINTS = 4097
