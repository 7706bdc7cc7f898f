"""Print the newest Python that runs here, from those on the PATH and pyenv's."""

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
print(max([Path(sys.executable), *named], key=version))
