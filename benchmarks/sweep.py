"""Run whole analyses of random tables, and list their faults."""

import argparse
import itertools
import sys
import time

from tests import sweep


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("rounds", type=int, help="analyses of each kind")
    parser.add_argument("kinds", nargs="*", default=list(sweep.KINDS))
    arguments, faulty = parser.parse_args(), 0
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.rounds)
    for seed, kind in itertools.product(seeds, arguments.kinds):
        start = time.process_time()
        try:
            found = sweep.faults(kind, seed, unused=seed % 3 == 0)
        except Exception as error:  # a crash is a fault like another
            found = [repr(error)]
        if time.process_time() - start > 12:
            found.append(f"{time.process_time() - start:.0f} s")
        if found:
            faulty += 1
            print(f"{kind}, seed {seed}: {'; '.join(found)}", flush=True)
    print(f"{faulty} of {len(seeds) * len(arguments.kinds)} analyses had a fault")
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main())
