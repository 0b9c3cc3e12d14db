"""Call the command line's `main` on each argument list of cases.json, since starting a process for each is slow.

Each rank writes rank-N.json: what every case printed and returned, and the folder `out` after it.
"""

import hashlib
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from fenicsbary.cli import main
from fenicsbary.cli.launch import start_mpi

comm = start_mpi()
outcomes = {}
for name, arguments in json.loads(Path("cases.json").read_text()).items():
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        status = main(arguments)
    comm.Barrier()
    files = {
        path.name: path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() for path in Path().glob("out/*")
    }
    outcomes[name] = {"status": status, "stdout": stdout.getvalue(), "stderr": stderr.getvalue(), "out": files}
    comm.Barrier()
Path(f"rank-{comm.rank}.json").write_text(json.dumps(outcomes))
