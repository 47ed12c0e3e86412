"""Wherever evolutions run, they give the same χ."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import nrf
from tests.helpers import CHAIN, ROOT, cli, make_spec, span, wait_for

BATCH = ROOT / "configs" / "batch"
AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
ON_THIS_HOST = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


@pytest.mark.slow
def test_threads_and_processes_agree_with_one_worker(monkeypatch):
    spec = make_spec(CHAIN, [0.4, 1.1], span(-1, 1, 5), solver__gamma=0.3, solver__nk=100)
    alone = nrf.assemble(nrf.run(spec, out="alone", workers=1, converge=False)).chi
    assert (
        nrf.assemble(nrf.run(spec, out="threads", workers=20, converge=False)).chi == alone
    ).all()
    monkeypatch.setattr("nrf.runs.local._WORTH_PROCESSES", 0.0)
    assert (
        nrf.assemble(nrf.run(spec, out="processes", workers=2, converge=False)).chi == alone
    ).all()


@pytest.mark.slow
def test_simultaneous_shards_share_out_the_work_and_agree_on_piloted_defaults(bench):
    # Each process sees another noise, so each pilot would choose other amplitudes.
    noise = "1e-10 * (2 + os.getpid() % 3) * np.random.normal(size=len(f))"
    noisy = Path("slow.py").read_text().replace("return f +", f"return {noise} + f +")
    noisy = "import numpy as np" + noisy
    Path("noisy.py").write_text(noisy)
    Path("p.toml").write_text(
        Path("s.toml").read_text().replace("slow.", "noisy.").partition("[pulse]")[0]
    )
    for spec in ("s.toml", "p.toml"):
        shards = [
            bench.start("nrf", "run", spec, f"--shard={i}/3", "--workers=1") for i in (1, 2, 3)
        ]
        assert [bench.finish(shard)[0] for shard in shards] == [0, 0, 0]
        state = nrf.status(spec)
        assert state.done == state.total
        if spec == "s.toml":
            references = len(bench.calls()) - bench.total  # two or three for each shard
            assert 6 <= references <= 9 and bench.same_as_unbroken()


@pytest.mark.slow
def test_simultaneous_shards_share_out_the_study(bench):
    assert bench.finish(bench.start("nrf", "run", "s.toml", "--out=alone", study=True))[0] == 0
    alone = len(bench.calls())
    Path("calls").unlink()
    together = {"PAUSE": "1", "HOLD": "0", "CROWD": "3"}
    options = ("--workers=1", "--set=model.parameters.pause=0.005")
    shards = [
        bench.start("nrf", "run", "s.toml", f"--shard={i}/3", *options, env=together, study=True)
        for i in (1, 2, 3)
    ]
    assert [bench.finish(shard)[0] for shard in shards] == [0, 0, 0]
    assert len(bench.calls()) < 2.2 * alone  # each on its own would take 2.7 times as many
    assert (nrf.load("s.toml").chi == nrf.load("alone").chi).all()


def test_one_shard_alone_leaves_the_run_unfinished(bench):
    assert cli("run", "s.toml", "--shard", "2/4", "--workers", 1, "--no-converge").code == 0
    assert nrf.status("s.toml").done == pytest.approx(bench.total / 4, abs=2)
    assert cli("assemble", "s.toml").code == 1


@pytest.mark.parametrize(
    "options",
    ["--shard=0/3", "--shard=4/3", "--shard=1", "--shard=1/2 --overwrite", "--workers=0",
     "--workers=2 --mpi", "--dask=tcp://127.0.0.1:x"],
)  # fmt: skip
def test_bad_options_are_refused(options):
    assert cli("run", nrf.init("oscillator"), *options.split()).code == 2
    assert not Path("runs").exists()


@pytest.mark.slow
def test_workers_keep_to_their_cores_and_to_one_thread(bench):
    Path("slow.py").write_text(
        "import numba, threadpoolctl\n"
        "def evolve(field, times, pause):\n"
        "    assert {pool['num_threads'] for pool in threadpoolctl.threadpool_info()} == {1}\n"
        "    assert numba.get_num_threads() == 1\n"
        "    return field(times)\n"
    )
    many = {"OPENBLAS_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    code, said = bench.finish(bench.start("nrf", "run", "s.toml", "--workers=2", env=many))
    assert code == 0, said
    if hasattr(os, "sched_setaffinity"):
        one = {min(os.sched_getaffinity(0))}
        pinned = bench.start(
            "nrf", "plan", "s.toml", "--json", preexec_fn=lambda: os.sched_setaffinity(0, one)
        )
        assert json.loads(bench.finish(pinned)[1])["workers"] == 1


@pytest.mark.slow
def test_a_dask_cluster_even_if_it_loses_a_worker(bench, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("DOOMED", str(Path("died").absolute()))
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        done = cli("run", "s.toml", "--dask", cluster.scheduler_address, "--no-converge")
    assert done.code == 0, done.err
    assert Path("died").exists() and bench.same_as_unbroken()


@pytest.mark.skipif(not shutil.which("mpiexec"), reason="no MPI is installed")
@pytest.mark.slow
def test_the_mpi_job_script_on_real_ranks(bench):
    code, said = bench.finish(
        bench.start(BATCH / "mpi_job.sh", "s.toml", env=AS_ROOT | ON_THIS_HOST)
    )
    assert code == 0, said
    assert said.count("evolutions are in") == 1 and len(set(bench.calls())) == 1 + 2
    assert bench.same_as_unbroken()


@pytest.mark.slow
def test_an_adaptive_dask_cluster_grows(bench, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PAUSE", "1")  # dask sizes a cluster by how long its tasks take
    monkeypatch.setenv("HOLD", "20")
    monkeypatch.setenv("CROWD", "5")  # this process, and four workers
    monkeypatch.setenv("CALLS", bench.env["CALLS"])
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        cluster.adapt(minimum=1, maximum=4)
        done = cli(
            "run",
            "s.toml",
            "--set=model.parameters.pause=0.5",
            "--dask",
            cluster.scheduler_address,
            "--no-converge",
        )
    assert done.code == 0 and len(set(bench.calls()) - {str(os.getpid())}) == 4


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
def test_a_dask_scheduler_needs_no_nrf_and_a_worker_says_that_it_does(bench, lacking):
    pytest.importorskip("distributed")
    Path("lacking").mkdir()
    Path("lacking/nrf.py").write_text("raise ModuleNotFoundError(\"No module named 'nrf'\")")
    common = "--host=127.0.0.1", "--no-dashboard", "--scheduler-file=where.json"
    ports = {
        "scheduler": ["--port=0", "--dashboard-address=127.0.0.1:0"],
        "worker": ["--no-nanny", "--nthreads=1"],
    }
    for role, more in ports.items():
        path = {"PYTHONPATH": str(Path("lacking").absolute())} if role == lacking else None
        bench.start("dask", role, *common, *more, env=path, stderr=subprocess.DEVNULL)
    wait_for(lambda: Path("where.json").exists() and Path("where.json").stat().st_size)
    done = cli(
        "run",
        "s.toml",
        "--dask",
        json.loads(Path("where.json").read_text())["address"],
        "--no-converge",
    )
    assert done.code == (lacking == "worker"), done.err
    assert "a worker cannot load this run" in done.err if done.code else bench.same_as_unbroken()


def on_ranks(bench, script, *words):
    spec = Path("s.toml").read_text()
    command = f'kind = "command"\ncommand = {json.dumps(["sh", "-c", script])}'
    Path("c.toml").write_text(spec.replace('evolve = "slow.py:evolve"', command))
    words = "nrf", "run", "c.toml", "--mpi", "--set=response.omega1=0", *words
    return bench.start("mpiexec", "-n", *words[-1:], *words[:-1], env=AS_ROOT | ON_THIS_HOST)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpiexec"), reason="no MPI is installed")
def test_a_program_that_is_linked_to_mpi_runs_under_mpi(bench):
    own = "OMPI_MCA_ess_singleton_isolated=1 OMPI_MCA_btl=self OMPI_MCA_pml=ob1"
    alone = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 1"
    script = f"{own} python -c '{alone}' && cp field.dat trace.dat"
    code, said = bench.finish(on_ranks(bench, script, "3"))
    assert code == 0, said


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpiexec"), reason="no MPI is installed")
def test_a_signal_to_all_ranks_ends_the_job_though_one_is_idle(bench):
    after_the_reference = 'mkdir "$CALLS.reference" || ! mkdir "$CALLS.first"'
    hang = '{ echo $$ >> "$CALLS"; exec sleep 600; }'
    script = f"{after_the_reference} || {hang}; cp field.dat trace.dat"
    job = on_ranks(bench, script, "3")
    wait_for(lambda: bench.calls() and Path("runs/c/traces").is_dir() and nrf.status("runs/c").done)
    for rank in subprocess.check_output(["pgrep", "-P", str(job.pid)]).split():
        os.kill(int(rank), signal.SIGTERM)
    job.wait(60)
    assert "What had finished is saved" in bench.finish(job)[1] and job.returncode
    wait_for(
        lambda: (
            not (state := Path(f"/proc/{bench.calls()[0]}/stat")).exists()
            or " Z " in state.read_text()
        )
    )


@pytest.mark.slow
def test_the_sweep_script(bench):
    nrf.init("oscillator", "my osc.toml")
    code, said = bench.finish(
        bench.start(BATCH / "sweep.sh", "my osc.toml", "model.a", "0.1", "0.2")
    )
    assert code == 0, said
    weak, strong = (nrf.load(f"runs/my osc-model.a={a}").chi for a in (0.1, 0.2))
    assert strong == pytest.approx(2 * weak, rel=1e-3)


FAKE_SBATCH = """
import os, subprocess, sys
words = sys.argv[1:]
at = words.index("/dev/stdin")
options, script = dict(w.partition("=")[::2] for w in words[:at]), sys.stdin.read()
assert options["--time"] == "5" and options.get("--dependency", "afterok:41") == "afterok:41"
first, last = map(int, options.get("--array", "0-0").split("-"))
jobs = [
    subprocess.Popen(["bash", "-c", script, "job", *words[at + 1 :]], stdout=sys.stderr,
                     env=os.environ | {"SLURM_ARRAY_TASK_ID": str(task)})
    for task in range(first, last + 1)
]
assert not any(job.wait() for job in jobs)
print("41;cluster")
"""


@pytest.mark.slow
def test_the_slurm_script_against_a_stand_in_for_sbatch(bench):
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(f"#!{sys.executable}\n{FAKE_SBATCH}")
    Path("bin/sbatch").chmod(0o755)
    shutil.copy("s.toml", "a $b.toml")
    path = {"PATH": f"{Path('bin').absolute()}{os.pathsep}{bench.env['PATH']}"}
    code, said = bench.finish(
        bench.start(BATCH / "slurm_array.sh", "a $b.toml", "2", "--time=5", env=path)
    )
    assert code == 0, said
    assert (nrf.load("runs/a $b").chi == bench.chi).all() and "wrote runs/a $b/chi.h5" in said


@pytest.mark.medium
def test_a_single_worker_has_one_thread_in_every_blas():
    code = """
from threadpoolctl import threadpool_info
from nrf.runs.runner import runner_on
with runner_on(1):
    import scipy.linalg
    print({library["num_threads"] for library in threadpool_info()})"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"{1}\n"
