"""Scaling with the number of workers, and with the number of evolutions."""

from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from tests.benchmarks.measure import nrf_process
from tests.helpers import CHAIN, OSCILLATOR, make_spec, span


def main():
    with TemporaryDirectory() as scratch:

        def written(name, tables):
            Path(scratch, f"{name}.toml").write_text(tomli_w.dumps(tables))
            return Path(scratch, f"{name}.toml"), "--out", Path(scratch, name), "--no-converge"

        chain = make_spec(CHAIN, span(0.01, 2.5, 250), span(-2.5, 2.5, 501), solver__gamma=0.006)
        nrf_process("run", *written("compile", chain), "--set=response.omega1=1")
        one, two = (nrf_process("run", *written(f"w{n}", chain), f"--workers={n}") for n in (1, 2))
        print(
            f"  one worker {one.seconds:.1f} s, two {one.seconds / two.seconds:.2f} times as fast"
        )

        costs = []
        for count in (10**4, 10**5, 10**6):
            spec = written(str(count), make_spec(OSCILLATOR, span(0.1, 2, count // 8), 0.5))
            costs.append(nrf_process("run", *spec))
            later = [("plan", spec[0]), ("run", *spec), ("assemble", spec[2])]
            every = [costs[-1], *(nrf_process(*words) for words in later)]
            names = ("run", "plan", "resume", "assemble")
            times = (
                f"{name} {each.seconds:.1f} s" for name, each in zip(names, every, strict=True)
            )
            print(
                f"{count} evolutions: {', '.join(times)}; {max(e.megabytes for e in every):.0f} "
                f"MB, {len(list(Path(spec[2], 'traces').iterdir()))} files",
                flush=True,
            )
        print(f"  tenfold the work takes {costs[2].seconds / costs[1].seconds:.1f} times as long")
