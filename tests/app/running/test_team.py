import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

TRAIN = Path(__file__).parents[3] / "train.py"
KEYS = ("env.x_ref=6", "policy.theta=8.1", "rel_error=0.2", "threads=1")
DIES_AT_THE_FIRST_CHECKPOINT = """
import os
from torchfv.app.main import main
from torchfv.runtime import Observer

Observer.checkpoint = lambda *_: os._exit(9)
main()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.usefixtures("no_figures")
def test_two_ranks_survive_a_death_and_agree_with_one_process(cli, result_of, monkeypatch):
    cli(*KEYS, "hydra.run.dir=alone")
    team = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
    }
    mortal = [sys.executable, "-c", DIES_AT_THE_FIRST_CHECKPOINT, *KEYS]
    with subprocess.Popen(mortal, env=os.environ | team | {"RANK": "1"}), monkeypatch.context() as patch:
        for name, value in (team | {"RANK": "0"}).items():
            patch.setenv(name, value)
        writer = cli(*KEYS)
    (folder,) = Path("outputs").iterdir()
    assert writer.code == 1 and f"lost contact with another rank; go on with resume={folder}" in writer.err

    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    done = subprocess.run([*torchrun, TRAIN, f"resume={folder}"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and done.stdout.count("cost rate") == 1
    assert list(Path("outputs").iterdir()) == [folder]
    assert result_of(folder) == result_of("alone")
