"""Computed values beside published ones, as lines of text and as tables of the manual."""

import re
from typing import NamedTuple


class Check(NamedTuple):
    """A computed ``value``, which passes between ``low`` and ``high``. NaN never does."""

    value: float
    published: float | None
    low: float
    high: float
    digits: str = ".5g"

    @property
    def passed(self) -> bool:
        return self.low <= self.value <= self.high

    def __str__(self) -> str:
        published = "" if self.published is None else f" ({self.published:{self.digits}})"
        return f"{self.value:{self.digits}}{published}"


def relative(value: float, published: float, share: float, digits: str = "#.5g") -> Check:
    """Within a ``share`` of the published value."""
    return absolute(value, published, share * abs(published), digits)


def absolute(value: float, published: float, margin: float, digits: str = ".2f") -> Check:
    """Within a ``margin`` of the published value."""
    return Check(value, published, published - margin, published + margin, digits)


class Table(NamedTuple):
    """Checks by row and column, under the ``name`` that marks their place in the manual."""

    name: str
    source: str
    heading: str
    rows: dict[str, dict[str, Check]]

    @property
    def misses(self) -> int:
        return sum(not check.passed for row in self.rows.values() for check in row.values())

    def text(self) -> str:
        """A line for each check, with the range in which it passes."""
        lines = [f"{self.name}: computed (published). Source: {self.source}"]
        for label, row in self.rows.items():
            for column, check in row.items():
                verdict = "ok  " if check.passed else "MISS"
                allowed = f"{check.low:{check.digits}} to {check.high:{check.digits}}"
                lines.append(f"  {verdict} {f'{label}: {column}':<48} {check!s:<28} in {allowed}")
        return "\n".join(lines)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for row in self.rows.values() for column in row))
        lines = [[self.heading, *columns], ["---"] * (len(columns) + 1)]
        for label, row in self.rows.items():
            cells = {key: str(c) if c.passed else f"**{c}, a miss**" for key, c in row.items()}
            lines.append([label, *(cells.get(column, "") for column in columns)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def placed_in(self, page: str) -> str:
        """The ``page`` with this table between the two comments that bear its name."""
        start, end = f"<!-- {self.name} -->", f"<!-- end of {self.name} -->"
        pattern = f"{re.escape(start)}.*?{re.escape(end)}"
        block = f"{start}\n\n{self.markdown()}\n\n{end}"
        page, count = re.subn(pattern, lambda _: block, page, flags=re.DOTALL)
        if count != 1:
            raise ValueError(f"The page must have one {start} and one {end}.")
        return page
