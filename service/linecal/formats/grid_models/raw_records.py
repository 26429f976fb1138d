"""The records and sections of a PSS/E RAW file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from linecal.formats.grid_models.text import Edit, ModelText, Token, readable, written

# Blanks or one comma part two fields; two commas leave a field at its default; a slash ends the data.
_FIELD = re.compile(r"""[ \t]*(?:('[^']*'|"[^"]*"|[^\s,/]+)[ \t]*,?|(,))""")


@dataclass(frozen=True)
class Record:
    text: ModelText
    fields: list[Token]

    def word(self, index: int, default: str = "") -> str:
        given = self.fields[index].text if index < len(self.fields) else ""
        return readable(given).strip("'\"").strip() or default

    def number(self, index: int, default: float | None = None) -> float:
        if index < len(self.fields) and self.fields[index].text:
            return self.text.number(self.fields[index])
        if default is None:
            raise self.fault(f"value {index + 1} is missing; the record may be cut short.")
        return default

    def bus(self, index: int) -> str:
        """A negative number marks the metered end, and is the same bus."""
        return str(abs(int(self.number(index))))

    def edit(self, index: int, value: float) -> Edit:
        if index < len(self.fields):
            return Edit(self.fields[index], written(value))
        return Edit(Token("", self.fields[-1].end), "," * (index - len(self.fields) + 1) + written(value))

    def fault(self, problem: str) -> Exception:
        return self.text.fault(self.fields[0].start if self.fields else 0, problem)

    @property
    def ends_section(self) -> bool:
        return self._is_only("0")

    @property
    def ends_file(self) -> bool:
        return self._is_only("Q")

    def _is_only(self, mark: str) -> bool:
        """A spreadsheet pads the line with empty fields."""
        return self.word(0).upper() == mark and not any(field.text for field in self.fields[1:])


def records(text: ModelText) -> Iterator[Record]:
    """Every line but the `@!` comments. A blank line has no fields."""
    for line in re.finditer(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)", text.content):
        if line[1].lstrip().startswith("@!"):
            continue
        fields, position = [], line.start()
        while field := _FIELD.match(text.content, position, line.end(1)):
            fields.append(Token(field[1], field.start(1)) if field[1] else Token("", field.start(2)))
            position = field.end()
        yield Record(text, fields)


def sections(lines: Iterator[Record]) -> Iterator[tuple[list[Record], bool]]:
    """Each section's records, and whether its end was marked."""
    section: list[Record] = []
    for record in lines:
        if record.ends_section or record.ends_file:
            yield section, True
            section = []
            if record.ends_file:
                return
        elif record.fields:
            section.append(record)
    yield section, False
