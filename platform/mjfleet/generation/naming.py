"""What a first task is called."""

import re
from pathlib import Path, PureWindowsPath

from mjfleet.scene.cfg import ModelCfg
from mjfleet.text import read_text


def task_name(source: ModelCfg) -> str:
    """The file's name. A `scene.xml` goes by the robot's file that it includes, or else by its folder."""
    path = source.file or Path(str(source.menagerie))
    stem = Path(path.name.removesuffix(".xacro")).stem
    if not re.fullmatch(r"scene([_-].*)?", stem, re.IGNORECASE):
        return stem
    return _included(path) or path.parent.name or stem


def _included(scene: Path) -> str | None:
    """The first file that it includes or attaches, and that has joints."""
    if not scene.is_file() or scene.suffix.lower() == ".zip":
        return None
    text = re.sub(r"(?s)<!--.*?-->", "", read_text(scene))
    for _, name in re.findall(r"""<(?:include|model)\b[^>]*?\bfile\s*=\s*(["'])(.*?)\1""", text):
        file = scene.parent / PureWindowsPath(name).as_posix()
        if file.is_file() and re.search(r"<(free)?joint\b", read_text(file)):
            return file.stem
    return None
