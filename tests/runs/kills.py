"""Kill runs at random moments, in their study and in `assemble` too, and see that nothing is lost.

    python -m tests.runs.kills COUNT

Each victim is forked from this process, so it has no imports to wait for.
"""

import logging
import os
import random
import shutil
import signal
import sys
import time
import traceback
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import RLock

from tqdm import tqdm

import nrf
from nrf.runs import traces
from tests.helpers import OSCILLATOR, make_spec, span

SPEC = make_spec(OSCILLATOR, span(0.2, 1.5, 12), span(-1.5, 1.5, 31))
STAGES = ("study", "run", "assemble")


def forked(folder, stage):
    """Start a process that runs, assembles and exports, and says in `stage` where it is."""
    if pid := os.fork():
        return pid
    tqdm.set_lock(RLock())  # its own is shared with the parent, and a victim may die holding it
    try:
        stage.write_text("run")
        nrf.run(SPEC, out=folder, workers=1)
        stage.write_text("assemble")
        nrf.assemble(folder)
        nrf.export(folder, csv=folder / "chi.csv")
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def saved(folder):
    with traces.TraceStore(folder / "traces", verify=True) as store:
        assert not store.damaged
        return set(store._places)


def main(count):
    logging.disable(logging.WARNING)
    traces._SECONDS_UNSAVED, traces._FILES_UNMERGED = 0.01, 5  # so that many kills hit a write
    dice, hits = random.Random(count), Counter()
    with TemporaryDirectory() as scratch:
        folder, stage = Path(scratch, "run"), Path(scratch, "stage")
        whole = nrf.assemble(nrf.run(SPEC, out=Path(scratch, "whole"), workers=1))
        began = time.monotonic()
        os.waitpid(forked(folder, stage), 0)
        longest, known = time.monotonic() - began, set()
        shutil.rmtree(folder)
        while hits.total() < count or min(hits[name] for name in STAGES) < count // 50:
            assert hits.total() < 5 * count, f"a stage is hardly ever hit: {dict(hits)}"
            pid, is_late = forked(folder, stage), dice.random() < 0.15
            while (
                is_late
                and stage.read_text() != "assemble"
                and not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            ):
                time.sleep(0.002)
            time.sleep(dice.uniform(0, longest / (10 if is_late else 3)))
            os.kill(pid, signal.SIGKILL)
            code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            assert code in (0, -signal.SIGKILL), "a run that was killed could not go on"
            assert known <= (known := saved(folder) if (folder / "traces").exists() else set())
            if code:
                hits[
                    "study" if (folder / ".unsettled").exists() else stage.read_text() or "run"
                ] += 1
            if not code or (is_late and dice.random() < 0.5):
                found = (
                    nrf.assemble(nrf.run(SPEC, out=folder, workers=1)) if code else nrf.load(folder)
                )
                assert (found.chi == whole.chi).all() and found.warnings == whole.warnings
                assert found.estimated_error == whole.estimated_error is not None
                shutil.rmtree(folder)
                known = set()
            stage.write_text("run")
    print(dict(hits))


if __name__ == "__main__":
    main(int(sys.argv[1]))
