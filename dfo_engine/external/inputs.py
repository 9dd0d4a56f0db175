"""The command line and the files that each evaluation's directory receives."""

import hashlib
import os
import shlex
import shutil
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from dfo_engine._types import PathLike
from dfo_engine.external.digests import content_digest
from dfo_engine.external.keys import listed
from dfo_engine.external.placeholders import Template, bind, fill, fill_argument

Command: TypeAlias = str | Sequence[PathLike] | Sequence[str | Sequence[PathLike]]
Templates: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, PathLike]

_TEMPLATE_SUFFIXES = {".template", ".tmpl", ".tpl"}
_SCRIPT_SUFFIXES = {
    *(".bat", ".cmd", ".exe", ".jar", ".jl", ".js", ".lua", ".m"),
    *(".pl", ".ps1", ".py", ".r", ".rb", ".sh", ".tcl"),
}
_SHELL_OPERATORS = {"<", ">", ">>", "2>", "2>&1", "|", "||", "&", "&&", ";"}


class Inputs:
    """What a program is given, with every relative path settled once, against `base`."""

    def __init__(
        self,
        command: Command,
        templates: Templates,
        files: PathLike | Sequence[PathLike],
        *,
        results: Collection[str],
        base: Path,
        fixed: Mapping[str, Any],
    ) -> None:
        self._unbound = _steps(command)
        #: The words of each step, with an experiment's `fixed` values filled in.
        self.steps = [[_bound_word(word, fixed) for word in step] for step in self._unbound]
        self._base = base
        self._results = set(results)
        self._copies = {_copy_name(file): self._existing(file, "files") for file in listed(files)}
        self._sources = template_paths(templates)
        self.templates = {
            name: Template.read(self._existing(path, "templates"), fixed)
            for name, path in self._sources.items()
        }
        if both := self._results & self.templates.keys():
            raise ValueError(
                f"The result file {min(both)!r} is also a template, so an input could be taken for "
                "the result. Give them different names."
            )
        #: Files that stay where they are, by the words that name them, beside the `_scripts`.
        self._shared: dict[str, Path] = {}
        self._scripts: list[Path] = []
        self._built = self._built_programs()
        self._commands = [
            [self._locate_program(program), *map(self._locate_argument, arguments)]
            for program, *arguments in self.steps
        ]

    def words(self) -> list[str]:
        """Return the words of all steps."""
        return [word for step in self.steps for word in step]

    def texts(self) -> list[str]:
        """Return all that may hold a placeholder for a parameter."""
        return [*self.words(), *(each.text for each in self.templates.values())]

    def unbound_texts(self) -> list[str]:
        """Return the `texts` as they were before an experiment's values were filled in."""
        return [*chain(*self._unbound), *(each.source for each in self.templates.values())]

    def programs(self) -> list[str]:
        """Name each step's program. Among several, an interpreter is told by its script."""
        names = [os.path.basename(step[0]) for step in self.steps]
        for k, command in enumerate(self._commands if len(names) > 1 else ()):
            scripts = [Path(word).name for word in command[1:] if Path(word) in self._scripts]
            names[k] = " ".join([names[k], *scripts[:1]])
        return names

    def fingerprint(self, env: Mapping[str, str]) -> str:
        """Return a short digest of the templates, the scripts and `env`."""
        texts = [(name, template.text) for name, template in sorted(self.templates.items())]
        digest = hashlib.sha256(ascii((texts, sorted(env.items()))).encode())
        for script in self._scripts:
            if os.access(script, os.R_OK):  # a licensed program may be executable only
                with script.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:12]

    def digests(self) -> dict[str, str]:
        """Return a digest of each file that the program is given, under the name of that file."""
        # What a template or the program overwrites in a copied directory does not count.
        unused = self._results | self.templates.keys()
        files = {f"the file {name}": (p, name) for name, p in (self._copies | self._shared).items()}
        files |= {f"the program {path.name}": (path, path.name) for path in self._scripts}
        return {label: content_digest(*file, unused) for label, file in files.items()} | {
            f"the template {self._sources[name]}": hashlib.sha256(
                ascii(each.text).encode()
            ).hexdigest()[:16]
            for name, each in self.templates.items()
        }

    def provides(self, name: str) -> bool:
        """Whether a template or a copy puts a file of this name into the directory."""
        path = Path(name)
        copies = (each for each in (path, *path.parents) if each.as_posix() in self._copies)
        return path.as_posix() in self.templates or any(
            (self._copies[copy.as_posix()] / path.relative_to(copy)).exists() for copy in copies
        )

    def prepare(self, directory: Path, values: Mapping[str, float]) -> None:
        """Write the input files into `directory`."""
        for name, source in self._copies.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, directory / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, directory / name)
        for name, template in self.templates.items():
            template.write(directory / name, values)
        for name in self._results:
            result = directory / name
            result.parent.mkdir(parents=True, exist_ok=True)
            result.unlink(missing_ok=True)  # an old result, copied along with the inputs

    def check_fields(self, values: Mapping[str, float]) -> None:
        """Raise `FieldOverflow` if a value does not fit into one of its fields."""
        self.command_lines(values)
        for template in self.templates.values():
            fill(template.text, values)

    def command_lines(self, values: Mapping[str, float]) -> list[list[str]]:
        """Return the program and the arguments of each step."""
        return [[fill_argument(word, values) for word in each] for each in self._commands]

    def copies_directory(self, path: Path) -> bool:
        """Whether `path` lies within something that is copied."""
        return any(path.is_relative_to(source) for source in self._copies.values())

    def _absolute(self, path: PathLike) -> Path:
        # Links stay unresolved: a virtual environment's python is one.
        return Path(os.path.abspath(self._base / os.path.expanduser(path)))

    def _existing(self, path: PathLike, argument: str) -> Path:
        found = self._absolute(path)
        if not found.exists():
            raise FileNotFoundError(
                f"{argument} names {os.fspath(path)!r}, but {found} does not exist."
            )
        return found

    def _built_programs(self) -> set[Path]:
        """Return the programs that an earlier step makes: it names them, or they do not exist."""
        built, earlier = set(), set(map(Path, self.steps[0][1:]))
        for program, *arguments in self.steps[1:]:
            is_local = os.path.dirname(program) and _stays_inside(program)
            if is_local and (Path(program) in earlier or not self._absolute(program).exists()):
                built.add(Path(program))
            earlier.update(map(Path, arguments))
        return built

    def _locate_program(self, word: str) -> str:
        if self.provides(word) or Path(word) in self._built:
            return os.path.join(os.curdir, word)
        path = self._absolute(word)
        if not os.path.dirname(word) and (shutil.which(word) or not os.path.isfile(path)):
            return word  # looked up in PATH, on the machine that evaluates
        if os.path.isfile(path) and not os.path.isabs(word):
            self._scripts.append(path)
        elif os.path.isfile(path):
            self._shared[word] = path
        return str(path)

    def _locate_argument(self, word: str) -> str:
        """Make a word that names one of the user's files work from another directory.

        A script runs where it is, beside the modules it loads. Any other file is copied, because
        the program may write to it, and evaluations must not meet in one file.
        """
        option, equals, name = word.partition("=")
        if not (equals and option.startswith("-")):
            option, equals, name = "", "", word
        path = self._absolute(name)
        if not os.path.isfile(path) or self.provides(name):
            return word
        if Path(name).as_posix() in self._results or Path(name) in self._built:
            return word
        if _is_script(path):
            self._scripts.append(path)
        elif _stays_inside(name):
            self._copies[Path(name).as_posix()] = path
            return word
        else:
            self._shared[name] = path
        return word if os.path.isabs(name) else f"{option}{equals}{path}"


def template_paths(templates: Templates) -> dict[str, PathLike]:
    """Return the path of each template, by the name under which it is written."""
    if isinstance(templates, Mapping):
        pairs = [(inner_name(name, "templates"), path) for name, path in templates.items()]
    else:
        pairs = [(_filled_name(path), path) for path in listed(templates)]
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"templates would write {name!r} twice; give each its own name.")
    return dict(pairs)


def inner_name(path: PathLike, argument: str) -> str:
    """Normalise the name of a file in the evaluation's directory."""
    if not _stays_inside(path):
        raise ValueError(
            f"{argument} names {os.fspath(path)!r}; it must be a relative path inside the "
            "evaluation's own directory, such as 'case.txt', so that evaluations do not share it."
        )
    return Path(path).as_posix()


def _stays_inside(path: PathLike) -> bool:
    parts = Path(path).parts
    return bool(parts) and not Path(path).anchor and ".." not in parts and parts[0] != "~"


def _copy_name(path: PathLike) -> str:
    return Path(path).as_posix() if _stays_inside(path) else os.path.basename(os.path.abspath(path))


def _filled_name(path: PathLike) -> str:
    name = Path(_copy_name(path))
    return (name.with_suffix("") if name.suffix.lower() in _TEMPLATE_SUFFIXES else name).as_posix()


def _is_script(path: Path) -> bool:
    if path.suffix.lower() in _SCRIPT_SUFFIXES or not os.access(path, os.R_OK):
        return True
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))  # last: Mach-O


def _bound_word(word: str, fixed: Mapping[str, Any]) -> str:
    numbers = {name: value for name, value in fixed.items() if isinstance(value, float)}
    return bind(fill_argument(word, numbers), fixed)


def _steps(command: Command) -> list[list[str]]:
    entries = listed(command)
    if any(isinstance(each, list | tuple) for each in entries):
        return [_split(each, f"command[{k}]") for k, each in enumerate(entries)]
    return [_split(command if isinstance(command, str) else entries, "command")]


def _split(command: Any, argument: str) -> list[str]:
    if isinstance(command, str):
        lexer = shlex.shlex(command, posix=True)
        lexer.whitespace_split = True
        lexer.commenters = lexer.escape = ""  # backslashes are for Windows paths
        try:
            words = list(lexer)
        except ValueError:
            raise ValueError(f"command {command!r} has a quote that is not closed.") from None
        if operators := [word for word in words if word in _SHELL_OPERATORS]:
            raise ValueError(
                f"command holds {operators[0]!r}, but it runs without a shell. Use stdin to feed "
                "it a file, a list of lists for several steps, or a script for a pipeline."
            )
    else:
        words = []
        for index, word in enumerate(listed(command)):
            if not isinstance(word, str | os.PathLike):
                raise TypeError(f"{argument}[{index}] is {word!r}; write it as a string.")
            words.append(str(os.fspath(word)))
    if not words or not words[0]:
        raise ValueError(f"{argument} is empty; it must start with the program to run.")
    return words
