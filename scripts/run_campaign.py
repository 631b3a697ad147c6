"""Solve many seeded random problems, and judge each answer from outside.

    python3 scripts/environment.py --extra test python scripts/run_campaign.py SEED COUNT [FIRST]

Every fourth problem is solved again with unknown coefficients.
Each family of problems gets a process of its own. With a COUNT of 1, the solver's progress shows.
"""

import logging
import multiprocessing
import os
import signal
import sys
import time
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A problem that takes longer than this many seconds has failed.
TIMEOUT = 30


def give_up(*_: object) -> None:
    """End the present problem."""
    raise TimeoutError(f"No answer in {TIMEOUT} s.")


def failures(seed: int, numbers: range) -> int:
    """Judge some problems, print those that fail or are slow, and count the former."""
    from campaign_judge import judge  # MPI is to start in the workers alone.
    from campaign_problems import Drawn
    from campaign_unknowns import judge_with_unknowns

    count = 0
    signal.signal(signal.SIGVTALRM, give_up)
    for number in numbers:
        start = time.process_time()
        signal.setitimer(signal.ITIMER_VIRTUAL, TIMEOUT)
        try:
            judge(seed, number)
            if number % 4 == 0:
                judge_with_unknowns(seed, number)
        except Exception as error:
            count += 1
            words = traceback.format_exc() if len(numbers) == 1 else repr(error)[:200]
            print(f"FAILED {Drawn(seed, number)}\n    {words}", flush=True)
        if (seconds := time.process_time() - start) > 20:
            print(f"{seconds:.0f} s for {Drawn(seed, number)}", flush=True)
    return count


def main(seed: int, count: int, first: int = 0) -> int:
    """Run the campaign, and return the number of failures."""
    if count == 1:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("hdg_ocp").setLevel(logging.INFO)
        return failures(seed, range(first, first + 1))
    numbers = range(first, first + count)
    tasks = [(seed, numbers[start : start + 20]) for start in range(0, count, 20)]
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=5) as pool:
        failed = sum(pool.starmap(failures, tasks, chunksize=1))
    print(f"{failed} of {count} problems failed.")
    return failed


if __name__ == "__main__":
    sys.exit(1 if main(*map(int, sys.argv[1:])) else 0)
