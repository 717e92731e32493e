# Sourced by scripts/run and the test scripts: `prepare NAME EXTRAS [WHEEL]` makes a virtual
# environment on first use, installs the checkout in it, and leaves its interpreter in $python.
# WHEEL is wanted only for its files, so it comes without dependencies, and may be unavailable.
# Tests start many processes, each of which would compile the source again.
unset PYTHONDONTWRITEBYTECODE
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

prepare() {
    local environment="$root/$1" extras="$2" base="${PYTHON:-python3}"
    if [ ! -f "$environment/pyvenv.cfg" ]; then
        "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
            echo "seqstan needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
            exit 1
        }
        "$base" -m venv "$environment"
    fi
    python="$environment/bin/python"
    [ -x "$python" ] || python="$environment/Scripts/python.exe"
    if ! cmp -s "$root/pyproject.toml" "$environment/installed.toml"; then
        echo "Installing seqstan in $environment" >&2
        "$python" -m pip install --quiet --editable "$root$extras" >&2
        cp "$root/pyproject.toml" "$environment/installed.toml"
    fi
    if [ -n "${3:-}" ]; then
        "$python" -m pip install --quiet --disable-pip-version-check --no-deps --only-binary :all: \
            "$3" >&2 || echo "No wheel of $3: the tests that need it will be skipped." >&2
    fi
}

# `run_pytest ARGUMENTS` runs the prepared environment's pytest on every core.
run_pytest() {
    # joblib's count heeds a container's limits. Each of pytest's workers then keeps to one core.
    local cores
    cores=$("$python" -c 'import joblib; print(joblib.cpu_count())')
    export LOKY_MAX_CPU_COUNT=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    # Work stealing leaves neighbouring tests, which share costly fixtures, on one worker.
    "$python" -m pytest -n "$cores" --dist worksteal "$@"
}
