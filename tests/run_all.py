"""The whole suite: on one rank, then under MPI. Further arguments go to pytest."""

import os
import sys

from processes import finish, start

# The ranks, the tests that run on them, and the seconds after which a run counts as hung.
# A process has only about 2000 communicators, and DOLFINx keeps one for each mesh that it has
# created. So each run takes a part of the folders, and one rank takes four processes for it.
RUNS = [
    *(
        (1, f"-n 4 --dist worksteal --ignore-glob=tests/[!{part}]*", 2000)
        for part in ("a-r", "s-z")
    ),
    *((2, f"--ignore-glob=tests/[!{initials}]*", 900) for initials in ("a-l", "m-r", "s", "t-z")),
    (3, "-m three_ranks", 600),
]

# The processes fill the cores, and threads of BLAS that wait for a core take most of the time.
os.environ.setdefault("OMP_NUM_THREADS", "1")

for ranks, selection, timeout in RUNS:
    print(f"Tests on {ranks} rank{'s' * (ranks > 1)}", flush=True)
    arguments = ["-q", "-p", "no:cacheprovider", *selection.split(), *sys.argv[1:]]
    # One rank's failure leaves the others waiting, so a parallel run stops at the first.
    # An abort's message would be lost if pytest captured the file descriptors.
    arguments += ["-x", "--capture=sys"] * (ranks > 1)
    result = finish(start("-m", "pytest", *arguments, ranks=ranks, capture=False), timeout)
    if result.returncode not in (0, 5):  # 5: the arguments select no test for these ranks.
        sys.exit(result.returncode)
