"""What flags and keywords change in a chain, as layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from rfireplay import arguments
from rfireplay.chain.layers import ChainFile, ChainLayer, Layers
from rfireplay.chain.masks import Ranges
from rfireplay.errors import InputError
from rfireplay.text import HOW_TO_GIVE_CHANNELS, inline_yaml, parse_yaml

Settings = str | Sequence[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class ChainFlags:
    """`--set`, `--mask-file` and `--mask`, checked."""

    settings: tuple[str, ...] = ()
    mask_file: str = ""
    mask: Ranges = ()

    @classmethod
    def checked(cls, settings: Settings, mask_file: str | Path | None, mask: Any) -> Self:
        file = "" if mask_file is None or mask_file == "" else str(arguments.path("mask_file", mask_file))
        return cls(setting_texts(settings), file, checked_ranges(mask))

    def layers(self) -> Layers:
        files = [(f"--set {text}", ChainFile(set=dict([parse_setting(text)]))) for text in self.settings]
        if self.mask_file or self.mask:
            files.append(("--mask", ChainFile(mask_file=self.mask_file, mask=self.mask)))
        return tuple(ChainLayer(file, name, is_flag=True) for name, file in files)


def parse_setting(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not equals or not key.strip() or not text.strip():
        raise InputError(f"--set {setting}: there is no key and value; write it like --set rounds=8")
    return key.strip().lower(), parse_yaml(text.strip(), f"--set {setting}")


def setting_texts(settings: Settings) -> tuple[str, ...]:
    """Each setting as `--set` takes it."""
    texts = []
    for each in arguments.listed(settings):
        if isinstance(each, Mapping):
            texts += [f"{key}={_as_text(key, value)}" for key, value in arguments.plain(each).items()]
        elif isinstance(each, str):
            texts.append(each)
        else:
            raise InputError(f"settings={settings!r:.80}: give them like 'rounds=8' or {{'rounds': 8}}")
    return tuple(texts)


def _as_text(key: str, value: Any) -> str:
    if not isinstance(value, str | Path | int | float | list | dict):
        raise InputError(f"settings: {key} is {value!r:.80}; give a number, text or a list")
    return inline_yaml(str(value) if isinstance(value, Path) else value)


def checked_ranges(mask: Any) -> Ranges:
    # Each text is a flag of its own, so `--mask 600 --mask 606` is not one range.
    items = [
        f"[{each}]" if isinstance(each, str) and "[" not in each else each for each in arguments.listed(mask)
    ]
    try:
        return TypeAdapter(Ranges, config={"allow_inf_nan": False}).validate_python(arguments.plain(items))
    except ValidationError:
        given = " ".join(map(str, arguments.listed(mask)))
        hint = f". To mask by channel, use --mask-file: {HOW_TO_GIVE_CHANNELS}" * (":" in given)
        raise InputError(
            f"--mask {given:.80}: give each range as two numbers in MHz, like 600.5-606{hint}"
        ) from None
