"""Print the `newest` or the `oldest` Python that can run jaxbiv, from the PATH's and pyenv's."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version(python: Path) -> tuple[int, ...]:
    """Nothing for one that cannot build an environment, or that is not a final release."""
    code = "import ensurepip, sys; v = sys.version_info; assert v[3] == 'final'; print(*v[:3])"
    done = subprocess.run([python, "-c", code], capture_output=True, text=True)
    return tuple(map(int, done.stdout.split()))


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [path for folder in folders for path in folder.glob("python3.*")]
named = [path for path in found if re.fullmatch(r"python3\.\d+", path.name)]
versions = {path: version(path) for path in [Path(sys.executable), *named]}
usable = [path for path in versions if versions[path] >= (3, 11)]
print({"newest": max, "oldest": min}[sys.argv[1]](usable, key=versions.__getitem__))
