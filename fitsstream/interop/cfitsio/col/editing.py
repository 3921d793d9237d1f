"""`[col ...]`: a table's columns and keywords, edited one clause after another.

The row filter is part of it: it sees the edited table, but may still use a column that has gone.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from fitsstream.core.errors import CardError, MisfitError, StageError
from fitsstream.data.schema import Column, suggestion
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.interop.cfitsio.col import keywords
from fitsstream.interop.cfitsio.col.draft import Draft
from fitsstream.interop.cfitsio.col.syntax import Clause, fits_pattern
from fitsstream.keywords.selector import PICKED
from fitsstream.stages.arguments import with_good_times
from fitsstream.stages.expressions import expression_text
from fitsstream.stream.stage import Late, Stage, builtin


def edited(clauses: Sequence[Clause], test: str | None, verdict: str | None) -> Stage:
    """Given a name for the `verdict`, all rows stay, and a last column says which pass `test`."""
    sources = [clause.source for clause in clauses if clause.action == "assign"]
    texts: list[str | Late] = [
        expression_text(each) for each in (*sources, test) if each is not None
    ]
    editing = _col(clauses, test is not None, verdict, *texts, hdu=PICKED)
    return with_good_times(texts, PICKED, first=True) | editing


@builtin
@hdu_stage
async def _col(
    hdu: GivenHDU, clauses: Sequence[Clause], filters: bool, verdict: str | None, *texts: str
) -> Output:
    if hdu._input.head.provisional:
        await hdu._input.settle()
    draft, expressions = Draft(hdu), iter(texts)
    editor = _Editor(draft)
    for clause in clauses:
        try:
            if clause.action == "assign":
                await editor.assign(clause.name, next(expressions), clause.detail)
            elif clause.action == "rename":
                editor.rename(clause.source, clause.name)
            elif clause.action == "keep":
                editor.keep(clause.name)
            else:
                editor.remove(clause.name, every=clause.action == "remove_all")
        except CardError as error:
            raise StageError(f"col: {clause.name}: {error.message}") from None
    editor.finish()
    if filters:
        test = await draft.bound(next(expressions), is_filter=True)
        if verdict:
            await draft.compute(None, verdict, test, None)
        else:
            draft.filter(test)
    yield draft.result()


class _Editor:
    """Settles what each clause's name means, and which columns stay."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._named: set[int] = set()
        self._has_removed = False  # which, to CFITSIO, means that all the others stay
        self._latest: int | None = None  # the number that a `#` at the end of a keyword stands for

    def _matching(self, pattern: str) -> list[Column]:
        columns = self._draft.schema.columns
        if (column := self._draft.schema.find(pattern)) is not None:
            return [column]
        if number := re.fullmatch(r"#?(\d+)", pattern):
            return [each for each in columns if each.number == int(number[1])]
        is_keyword = pattern.startswith("#")
        return [each for each in columns if not is_keyword and fits_pattern(each.name, pattern)]

    def _only(self, name: str) -> Column | None:
        if len(columns := self._matching(name)) > 1:
            raise StageError(f"col: {name} matches more than one column")
        return next(iter(columns), None)

    def _note(self, number: int) -> None:
        self._named.add(number)
        self._latest = number

    def _unknown(self, name: str, what: str = "column or keyword") -> MisfitError:
        return MisfitError(f"no {what} {name}{suggestion(name, self._draft.schema.names)}")

    def _keyword(self, name: str) -> str:
        keyword = name.removeprefix("#")
        if not keyword.endswith("#"):
            return keyword
        if self._latest is None:
            raise StageError(
                f"col: {name} takes the number of a column, but none is named before it"
            )
        return f"{keyword[:-1]}{self._latest}"

    def keep(self, pattern: str) -> None:
        columns = self._matching(pattern)
        if not columns and (pattern != "*" or self._draft.is_table):
            raise self._unknown(pattern, "column")
        for column in columns:
            self._note(column.number)

    def remove(self, pattern: str, every: bool) -> None:
        columns, header = self._matching(pattern), self._draft.header
        if columns:
            self._draft.remove({column.number for column in (columns if every else columns[:1])})
            self._has_removed, self._latest = True, None
        elif every and not pattern.startswith("#"):
            if spared := [keyword for keyword in header if fits_pattern(keyword, pattern)]:
                message = f"CFITSIO keeps {', '.join(spared)}: its -{pattern}+ spares keywords"
                self._draft.hdu._tell("cfitsio-differs", message)
            keywords.remove(header, pattern, every)
        elif pattern.startswith("#"):
            keywords.remove(header, pattern[1:], every)
        elif not keywords.remove(header, pattern, every):
            raise self._unknown(pattern)

    def rename(self, old: str, new: str) -> None:
        if (column := self._only(old)) is not None:
            self._draft.rename(column, new)
            self._note(column.number)
        elif (keyword := self._keyword(old)) in self._draft.header:
            keywords.rename(self._draft.header, keyword, self._keyword(new))
        else:
            raise self._unknown(old)

    async def assign(self, name: str, text: str, detail: str | None) -> None:
        draft = self._draft
        program, column = await draft.bound(text), self._only(name)
        if column is None and (
            "#" in (name[0], name[-1]) or (program.is_constant and name in draft.header)
        ):
            keywords.assign(draft.header, self._keyword(name), program, detail)
        else:
            self._note(await draft.compute(column, name, program, detail))

    def finish(self) -> None:
        if self._named and not self._has_removed:
            self._draft.remove({each.number for each in self._draft.schema.columns} - self._named)
