"""Limits on what may be asked for. Each lies well above real use, and refuses at once."""

MAX_ANALYSES = 50
MAX_ARMS = 10
MAX_PLATFORM_ARMS = 20  # besides the control
MAX_STAGES = 100
MAX_SUBGROUPS = 8
MAX_SAMPLE_SIZE = 1_000_000
MAX_TRIALS = 20_000_000
MAX_TRIAL_ANALYSES = 200_000_000  # trials x comparisons x analyses x scenarios: memory follows it
MAX_FUTURES = 50_000
MAX_DRAWS = 50_000
MAX_CRITERIA = 6
MAX_SCENARIOS = 100
MAX_GRID = 100
MAX_DRIFT = 30  # true control values
MAX_SPEC_BYTES = 1_000_000
MAX_TABLE_CELLS = 5_000_000  # in a workbook's sheet, or another format that can be compressed
MAX_RUN_FILE_BYTES = 200_000_000  # of a JSON file in a run's folder, which is read whole
MAX_COMBINATIONS = 1000  # in one sweep
MAX_JOBS = 1024
MAX_STUDIES = 200
MAX_VISITS = 20
MAX_LEVELS = 100  # of a categorical covariate
MAX_STRATA = 250
MAX_CLUSTER_SIZE = 100_000
MAX_ARRAY_LENGTH = 50  # of one patient's outcome
