"""Runs a script on the engine, one allowed statement at a time.

A script can write files, start programs and load libraries. So the engine never sees its text: each statement is taken
apart, its abbreviations and unnamed values are resolved, and only what `allowed.toml` lists is written out anew.
"""

import math
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

from .script import Statement, Word, find_file, lines_of, statements, words_in

PROTECTIVE = ("relay", "recloser", "fuse", "swtcontrol")
"""Kept from the engine, where they would trip on load."""
_ALLOWED = tomllib.loads(files(__package__).joinpath("allowed.toml").read_text(encoding="utf-8"))
_COMMANDS, _OPTIONS = (frozenset(_ALLOWED[table]["followed"].split()) for table in ("commands", "options"))
_PROPERTIES = {kind: frozenset(names.split()) for kind, names in _ALLOWED["properties"]["followed"].items()}
_IDLE = frozenset(_ALLOWED["properties"]["idle"].split())
_REFUSED_COMMANDS, _REFUSED_CLASSES = (_ALLOWED[table]["refused"].split() for table in ("commands", "classes"))
_FROM_A_FILE = re.compile(r"file\s*=", re.IGNORECASE)
_SOLVED_OUTPUT = ("generator", "pvsystem", "storage")
_MOST_NESTED = 30


class Screen:
    """Lets through only the statements that cannot write a file, start a program or load a library."""

    def __init__(self, new_engine: Callable[[], Any], errors: type[Exception]) -> None:
        self.engine, self._errors = new_engine(), errors
        names = self.engine.Executive
        self._commands = [names.Command(number + 1).lower() for number in range(names.NumCommands())]
        self._options = [names.Option(number + 1).lower() for number in range(names.NumOptions())]
        self._classes = {kind.lower() for kind in self.engine.Basic.Classes()}
        self._properties = _property_names(new_engine(), errors)
        self.passed_over: dict[str, list[str]] = defaultdict(list)
        """By what was passed over, the places."""
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.devices: dict[str, dict[str, str]] = {}
        """The properties of each protective device, by its class and name."""
        self.rated: set[str] = set()
        """The objects whose rating the script states."""
        self._variables: dict[str, Word] = {}
        self._active, self._folder, self._reading = ("", ""), Path(), list[Path]()

    def run(self, path: Path, *, stay: bool = False) -> None:
        """With `stay`, later file names are relative to this one's folder."""
        folder, self._folder = self._folder, path.parent
        self._reading.append(path.resolve())
        for statement in statements(path):
            try:
                self._take(statement)
            except self._errors as error:
                raise statement.error(f"OpenDSS says: {' '.join(str(error).split())[:300]}") from None
        self._reading.pop()
        self._folder = self._folder if stay else folder

    def _take(self, statement: Statement) -> None:
        first, *rest = statement.words
        if first.name:
            *target, name = first.name.rsplit(".", 1)
            self._active = self._object(statement, target[0]) if target else self._active
            self._edit(statement, "edit", self._substituted(statement, [first._replace(name=name), *rest]))
            return
        command = _in_full(first.value.lower(), self._commands)
        if command is None or command in _REFUSED_COMMANDS:
            why = "is not an OpenDSS command" if command is None else "changes the network, and is not followed"
            raise statement.error(f"{first.value[:60]!r} {why}" + "; save the circuit after it" * bool(command))
        if command not in _COMMANDS:
            self.passed_over[f"the command {command}"].append(statement.place)
        elif command == "var":
            self._variables |= {word.name: word for word in self._substituted(statement, rest) if word.name}
        else:
            self._follow(statement, command, self._substituted(statement, rest))

    def _follow(self, statement: Statement, command: str, words: list[Word]) -> None:
        match command, words:
            case "more" | "m" | "~", _:
                self._edit(statement, "edit", words)
            case "set" | "solve", _:
                self._set(statement, words)
                if command == "solve":
                    with suppress(self._errors):  # it is the last solution that has to succeed
                        self.engine("solve")
            case "clear" | "clearall", _:
                self.engine("clear")
                self.devices.clear()
            case "calcvoltagebases" | "makebuslist" | "allocateloads" | "setloadandgenkv", _:
                self.engine(command)
            case _, []:
                raise statement.error(f"{command} needs a name after it")
            case "new" | "edit", [target, *rest]:
                self._active = self._object(statement, target.value)
                self._edit(statement, command, rest)
            case "batchedit", [target, *rest]:
                self._active = self._object(statement, target.value)
                self._edit(statement, command, rest)
            case "select", [target, *_]:
                self._active = self._object(statement, target.value)
            case "enable" | "disable" | "open" | "close", [target, *rest]:
                self._active = self._object(statement, target.value)
                self._operate(statement, command, rest)
            case "setkvbase", [bus, kv, *_]:
                key = "kvln" if kv.name.startswith("kvln") else "kvll"
                self.engine(f'setkvbase bus="{_plain(statement, bus.value)}" {key}={_number(statement, kv)}')
            case "setbusxy", [bus, x, y, *_]:
                self.coordinates[bus.value.lower()] = _number(statement, x), _number(statement, y)
            case "redirect" | "compile" | "cd" | "buscoords" | "latlongcoords", [name, *_]:
                self._open(statement, command, name.value)
            case _:
                raise statement.error(f"{command} lacks a value")

    def _open(self, statement: Statement, command: str, name: str) -> None:
        path = find_file(self._folder, name)
        if command == "cd" and path and path.is_dir():
            self._folder = path
        elif command in ("redirect", "compile"):
            if path is None or not path.is_file():
                raise statement.error(f"there is no file {name[:200]!r} in {self._folder}")
            if path.resolve() in self._reading or len(self._reading) > _MOST_NESTED:
                raise statement.error(f"{name[:200]!r} is being read already, so the script would never end")
            self.run(path, stay=command == "compile")
        elif command != "cd" and path and path.is_file():
            self.coordinates |= _coordinates(path, latitude_first=command == "latlongcoords")
        else:
            self.passed_over[f"{command}, whose {'folder' if command == 'cd' else 'file'} is missing"].append(
                statement.place
            )

    def _object(self, statement: Statement, text: str) -> tuple[str, str]:
        kind, dot, name = _plain(statement, text).lower().partition(".")
        kind, name = (kind, name) if dot else (self._active[0], kind)
        if kind != "circuit" and kind not in self._classes:
            raise statement.error(f"{text[:200]!r} is not of any class that OpenDSS has")
        if kind in _REFUSED_CLASSES:
            raise statement.error(f"{kind}.{name} carries power, and is of a class that cannot be converted")
        return kind, name

    def _edit(self, statement: Statement, command: str, words: list[Word]) -> None:
        kind, name = self._active
        if kind == "circuit":
            if command == "new":
                self.engine(f'new "circuit.{name}"')
            command, (kind, name) = "edit", (source := ("vsource", "source"))
            self._active = source
        if kind not in _PROPERTIES:
            if not kind:
                raise statement.error("sets a property, and there is no object yet")
            self.passed_over[f"{kind} objects"] += [name] * (command == "new")
            return
        allowed = list(self._allowed(statement, kind, words))
        if kind in PROTECTIVE:
            self._note_device(command, allowed)
            return
        if any(word.name in ("normamps", "ratings") for word in allowed):
            self.rated.add(f"{kind}.{name}")
        # A unit's solved output is all that is taken, so a model that this engine lacks does no harm.
        models = [word for word in allowed if word.name == "model" and kind in _SOLVED_OUTPUT]
        self.engine(f'{command} "{kind}.{name}" {_written(word for word in allowed if word not in models)}')
        try:
            if models:
                self.engine(f'{"edit" if command == "new" else command} "{kind}.{name}" {_written(models)}')
        except self._errors:
            self.passed_over["a model number that this OpenDSS does not have"].append(statement.place)

    def _allowed(self, statement: Statement, kind: str, words: list[Word]) -> Iterator[Word]:
        for word in _named(statement, words, self._properties[kind], f"a property of {kind}"):
            if word.name not in _PROPERTIES[kind]:
                if word.name not in _IDLE and (kind not in PROTECTIVE or word.name == "debugtrace"):
                    self.passed_over[f"the property {word.name} of {kind} objects"].append(statement.place)
            elif _FROM_A_FILE.search(word.value):
                raise statement.error(f"{word.name} is read from a file, which is not followed; write its values in")
            else:
                yield word

    def _note_device(self, command: str, words: list[Word]) -> None:
        kind, name = self._active
        if command == "batchedit":
            keys = [key for key in self.devices if key.startswith(f"{kind}.") and _matches(name, key.partition(".")[2])]
        else:
            keys = [f"{kind}.{name}"]
        for word, device in ((word, self.devices.setdefault(key, {})) for key in keys for word in words):
            value = word.value.lower()
            device |= self.devices.get(f"{kind}.{value}", {}) if word.name == "like" else {word.name: value}

    def _operate(self, statement: Statement, command: str, words: list[Word]) -> None:
        kind, name = self._active
        if kind in PROTECTIVE and command in ("enable", "disable"):
            flag = Word("enabled", "yes" if command == "enable" else "no")
            self._active = kind, ".*" if name == "*" else name
            self._note_device("batchedit" if name == "*" else "edit", [flag])
        elif kind in _PROPERTIES and kind not in PROTECTIVE:
            numbers = " ".join(str(round(_number(statement, word))) for word in words[:2])
            self.engine(f'{command} "{kind}.{name}" {numbers}')

    def _set(self, statement: Statement, words: list[Word]) -> None:
        for word in _named(statement, words, self._options, "an option"):
            if word.name in _OPTIONS and not _FROM_A_FILE.search(word.value):
                self.engine(f"set {_written([word])}")
            elif word.name == "datapath":
                self._open(statement, "cd", word.value)
            elif word.name in ("class", "type"):
                self._active = word.value.lower(), ""
            elif word.name in ("object", "element"):
                self._active = self._object(statement, word.value)
            elif word.name != "mode" or not word.value.lower().startswith("s"):
                self.passed_over[f"the option {word.name}"].append(statement.place)

    def _substituted(self, statement: Statement, words: list[Word]) -> list[Word]:
        found = []
        for word in words:
            if word.value.startswith("@"):
                variable, dot, nodes = word.value.partition(".")
                if (known := self._variables.get(variable.lower())) is None:
                    raise statement.error(f"the variable {variable[:60]} has no value")
                word = Word(word.name, known.value + _plain(statement, dot + nodes), known.quote or word.quote)
            found.append(word)
        return found


def _in_full(start: str, names: Sequence[str]) -> str | None:
    """As OpenDSS reads an abbreviation: the first name that begins so."""
    return start if start in names else next((name for name in names if start and name.startswith(start)), None)


def _named(statement: Statement, words: list[Word], names: Sequence[str], what: str) -> Iterator[Word]:
    """A value with no name is for the property after the last."""
    place = -1
    for word in words:
        name = _in_full(word.name, names) if word.name else names[place + 1] if place + 1 < len(names) else None
        if name is None:
            raise statement.error(f"{(word.name or word.value)[:60]!r} is not {what}")
        place = names.index(name)
        yield word._replace(name=name)


def _written(words: Iterable[Word]) -> str:
    """A value that would not read back as itself, and only itself, is left out."""
    texts = ((word, f"{word.name}={word.written}") for word in words)
    return " ".join(text for word, text in texts if word.value.strip() and words_in(text) == [word])


def _plain(statement: Statement, name: str) -> str:
    if '"' in name or name.startswith("@"):
        raise statement.error(f"the name {name[:200]!r} has a character that no name may have")
    return name


def _number(statement: Statement, word: Word) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(word.value)):
            return value
    raise statement.error(f"{word.value[:60]!r} is not a number")


def _matches(pattern: str, name: str) -> bool:
    with suppress(re.error):
        return bool(re.search(pattern, name))
    return False


def _coordinates(path: Path, *, latitude_first: bool) -> dict[str, tuple[float, float]]:
    found = {}
    for words in map(words_in, lines_of(path)):
        with suppress(ValueError):  # a header, or a bus with no place
            bus, x, y = (word.value for word in words[:3])
            if math.isfinite(float(x) + float(y)):
                found[bus.lower()] = (float(y), float(x)) if latitude_first else (float(x), float(y))
    return found


def _property_names(engine: Any, errors: type[Exception]) -> dict[str, list[str]]:
    """In the engine's own order, on which abbreviations and unnamed values depend."""
    engine("new circuit.names")
    names = {}
    for kind in _PROPERTIES:
        with suppress(errors):  # a control with nothing to control is made all the same
            engine(f"new {kind}.sample")
        engine.Circuit.SetActiveClass(kind)
        engine.ActiveClass.First()
        names[kind] = [name.lower() for name in engine.Element.AllPropertyNames()]
    return names
