"""`--config`: a file of options, which those that are typed override."""

import json
import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from repeater_gym.support import checks

_MOST_BYTES = 2**20
_YAML_WORDS = {".inf": "inf", "+.inf": "inf", "null": "none", "~": "none", "": "none"}
_BY_NODE = {"p", "p_s", "km", "efficiency", "t2", "t1", "f_new", "swap_quality", "ageing"}


def _as_defaults(context: Context, path: Path | None) -> None:
    if path is None:
        return
    options = {
        flag[2:].replace("-", "_"): one
        for one in context.command.params
        for flag in one.opts
        if flag.startswith("--") and flag != "--config"
    }
    defaults: dict[str, Any] = {}
    for key, value in _pairs_in(path):
        if not isinstance(key, str) or (name := key.replace("-", "_")) not in options:
            raise ValueError(
                f"{path} has the key {checks.shown(key)}, which is no option of "
                f"{context.command.name}. Give some of: {', '.join(options)}."
            )
        option = options[name]
        if str(option.name) in defaults:
            raise ValueError(f"{path} has the key {key!r} twice. Give it once.")
        several = option.multiple and isinstance(value, list)
        several &= name not in _BY_NODE or (several and any(isinstance(x, list) for x in value))
        texts = [_text(path, key, one) for one in (value if several else [value])]
        defaults[str(option.name)] = texts if option.multiple else texts[0]
    context.default_map = defaults


Config = Annotated[
    Path | None,
    Option(
        "--config",
        metavar="FILE",
        help="TOML, YAML or JSON, with options' names as keys. Typed options win.",
        is_eager=True,
        callback=_as_defaults,
    ),
]


def _text(path: Path, key: str, value: Any) -> str:
    """The value as it would be typed."""
    parts = value if isinstance(value, list) else [value]
    if (
        not parts
        or "" in parts
        or not all(isinstance(one, str | int | float | None) for one in parts)
    ):
        raise ValueError(
            f"{path} has {key} = {checks.shown(value)}. Give a number, text, or a list of numbers."
        )
    return ",".join(map(str, parts))


def _pairs_in(path: Path) -> list[tuple[Any, Any]]:
    readers = {".toml": _toml, ".json": _json, ".yaml": _yaml, ".yml": _yaml}
    if path.suffix.lower() not in readers:
        raise ValueError(f"--config is {path}. Give a file that ends in {', '.join(readers)}.")
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    try:
        if len(data) > _MOST_BYTES:
            raise ValueError("it has over 1 MiB")
        text = data.decode(json.detect_encoding(data))
        found = readers[path.suffix.lower()](text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read: {' '.join(str(error).split())}") from None
    if not isinstance(found, tuple):
        raise ValueError(f"{path} is not a mapping. Give options' names, each with its value.")
    if not found:
        raise ValueError(f"{path} is empty. Give options' names, each with its value.")
    return [*found]


def _toml(text: str) -> Any:
    return tuple(tomllib.loads(text).items())


def _json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=tuple)


def _yaml(text: str) -> Any:
    """It makes no object, and leaves each value as text: YAML 1.1 would read 3:5 as 185."""
    import yaml

    values = 0

    def plain(node: Any) -> Any:
        nonlocal values
        if (values := values + 1) > _MOST_BYTES // 8:  # aliases can repeat a part without end
            raise ValueError("it has too many values")
        if node.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map", "int", "float"):
            raise ValueError(f"it has the tag {node.tag}, and only plain values are taken")
        if isinstance(node, yaml.MappingNode):
            return tuple((plain(key), plain(value)) for key, value in node.value)
        if isinstance(node, yaml.SequenceNode):
            return [*map(plain, node.value)]
        return _YAML_WORDS.get(node.value.lower(), node.value)

    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from None
    return root and plain(root)
