"""The limits past which input is refused. A size is checked before anything is allocated for it."""

AXIS_LENGTH = 2_000_000_000
DIMENSIONS = 24
CAPACITY = 1_000_000_000
SERVERS = 100_000
LOAD = 100_000
LAW_LENGTH = 100_001
LAW_ENTRIES = 200_000_000
NODES = 1_000_000
STATES = 10_000_001
TREE_STATES = 50_000
# Delay measures cost N², and the tandem's distributions keep a matrix for each of N levels.
DETAILED_CAPACITY = 100_000
DELAY_SLOTS = 10_000_000
SIMULATED_SLOTS = 10**14
TRACE_SLOTS = 100_000_000
LOG_REQUESTS = 100_000_000
LOG_TIME = 1e100  # so that no sum of a log's times overflows
STEPS = 1_000_000  # of a schedule, and intervals
ROSTER_STEPS = 10_000
HORIZON_SLOTS = 10**15
PHASES = 256
SHARDS = 100_000
RESULT_BYTES = 10**15
STUDY_FILE_BYTES = 20_000_000
DATA_FILE_BYTES = 2_000_000_000
TITLE_ROWS = 200
FORMULA_LENGTH = 500
FORMULA_DEPTH = 40
FORMULA_EXPONENT = 1000
FORMULA_CHAIN = 50
ROUNDED_AXIS = 10_000_000
WAITING_ROOM = 10_000_000
# How far from 1 the probabilities of a law may sum.
SUM_TOLERANCE = 1e-6
