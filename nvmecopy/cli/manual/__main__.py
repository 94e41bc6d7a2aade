"""Writes completions/ and man/ afresh. Run it at the top of the repository."""

import sys
from pathlib import Path

from nvmecopy.cli.manual.files import generated_files

if not Path("nvmecopy/cli/manual").is_dir():
    sys.exit("Run this at the top of nvmecopy's repository.")
files = {Path(name): text for name, text in generated_files().items()}
for page in set(Path("man").glob("man?/nvmecopy*")) - files.keys():
    page.unlink()  # its command is gone
for path, text in files.items():
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8", newline="\n")
