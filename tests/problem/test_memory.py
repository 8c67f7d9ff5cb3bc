"""A run that the job's limits have no room for is refused before it spends its budget."""

import sys

import numpy as np
import pytest

from nbcma import minimize
from nbcma._problem import memory
from tests.helpers import python


@pytest.mark.skipif(sys.platform != "linux", reason="needs these limits to be enforced")
def test_ulimit():
    code = """
        import resource, numpy as np, psutil, nbcma
        nbcma.minimize(lambda x: x @ x, np.ones(2), 1, maxiter=1)
        for kind, name in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            before, calls = resource.getrlimit(kind), []
            used = getattr(psutil.Process().memory_info(), name)
            # Room for the run's two matrices of 200 MB, but not for those of its result.
            resource.setrlimit(kind, (used + 600_000_000, before[1]))
            try:
                nbcma.minimize(lambda x: calls.append(1) or 0, np.ones(5000), 1, maxiter=1)
            except MemoryError as error:
                print(len(calls), "sep-cma" in str(error))
            resource.setrlimit(kind, before)
    """
    assert python(code).split() == ["0", "True"] * 2


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "50000000"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "50000000"}),
        ("4:memory:/on/the/host", {"memory/memory.limit_in_bytes": "50000000"}),
    ],
)
def test_cgroups(line, files, tmp_path, monkeypatch):
    for name, text in (
        files | {"cgroup": f"3:cpu:/\n{line}", "status": "RssAnon: 1000 kB"}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available() == 50_000_000 - 1_024_000
    with pytest.raises(MemoryError, match="sep-cma"):
        minimize(lambda x: pytest.fail("evaluated"), np.ones(2000), 1)
    assert minimize(lambda x: x @ x, np.ones(2000), 1, "sep-cma", maxiter=1).nit == 1
