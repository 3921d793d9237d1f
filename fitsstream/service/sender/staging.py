"""Files that go through stages first. What those make waits in TMPDIR, to be sent like any file."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.pipeline.folder import Folder
from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.delivery import deliver
from fitsstream.service.sender.digests import take_digests
from fitsstream.service.sender.entries import Entry
from fitsstream.service.sender.filtered import Chain, told_in_one_line
from fitsstream.service.sender.fingerprint import fingerprint
from fitsstream.service.sender.holdings import holdings
from fitsstream.service.sender.lineage import Lineage, Made
from fitsstream.service.sender.mirroring import differs, digested
from fitsstream.service.sender.outgoing import Changed, Pace, identity_of
from fitsstream.service.sender.planning import Finish, Outcome, Planned
from fitsstream.service.sender.remote import Remote


@dataclass(slots=True, eq=False)
class _Source:
    file: Planned
    origin: bytes
    """Stands for its bytes, its name and the chain."""
    earlier: list[Made] = field(default_factory=list)
    outputs: list[Planned] = field(default_factory=list)
    results: dict[Planned, Receipt | FitsError] = field(default_factory=dict)
    has_moved: bool = False


class StagedMirror:
    """A source is at the receiver when every file that the stages make of it is."""

    def __init__(self, remote: Remote, pace: Pace, chain: Chain, lineage: Lineage) -> None:
        self._remote, self._pace, self._chain, self._lineage = remote, pace, chain, lineage
        self._splits = any(step.name == "split" for step in chain.stages._steps)
        self._fingerprint = ""
        self._held: Mapping[str, Entry] | None = None

    async def survey(self, files: Sequence[Planned]) -> None:
        self._fingerprint = self._fingerprint or await offload(fingerprint, self._chain.stages)
        self._held = await self._holdings(files) if files else None

    async def _holdings(self, files: Sequence[Planned]) -> Mapping[str, Entry]:
        names = {each.name for each in files}
        folders = set(map(os.path.dirname, names))
        beside = (lambda name: os.path.dirname(name) in folders) if self._splits else None
        return await holdings(self._remote, names, beside)

    async def send(self, group: Sequence[Planned], finish: Finish) -> None:
        sources = await offload(self._recall, await digested(group, finish))
        if (held := self._held) is None:  # what was made before cannot ask after itself
            try:
                held = await self._holdings([each.file for each in sources if each.earlier])
            except FitsError as error:
                for source in sources:
                    finish(source.file, Outcome("failed", error=error))
                return
        with os_errors("create a folder in", "TMPDIR"):
            bench = tempfile.TemporaryDirectory(prefix="fitsstream-")
        with bench:
            ready = []
            for number, source in enumerate(sources):
                if outcome := await self._prepare(source, held, f"{bench.name}/{number}"):
                    finish(source.file, outcome)
                else:
                    ready.append(source)
            await self._deliver(ready, held, finish)

    def _recall(self, files: Sequence[Planned]) -> list[_Source]:
        sources = []
        for file in files:
            about = f"{self._fingerprint} {file.sha256} {file.name}"
            origin = hashlib.sha256(os.fsencode(about)).digest()
            sources.append(_Source(file, origin, self._lineage.made_of(origin)))
        return sources

    def _found(self, made: Sequence[Made], held: Mapping[str, Entry]) -> dict[str, Receipt]:
        return {
            name: held[name].receipt(self._remote.folder + name, size, sha256)
            for name, sha256, size in made
            if name in held and held[name].is_from(sha256)
        }

    async def _prepare(
        self, source: _Source, held: Mapping[str, Entry], bench: str
    ) -> Outcome | None:
        """Make its outputs; or say why there are none to send."""
        found = self._found(source.earlier, held)
        if found and all(each.name in found for each in source.earlier):
            return Outcome("there", tuple(found.values()))
        try:
            source.outputs = await self._make(source.file, bench)
        except FitsError as error:
            error.source = error.source and error.source.replace(f"{bench}/", "")
            return Outcome("failed", error=error.locate(source=source.file.path))
        return None if source.outputs else Outcome("dropped")

    async def _make(self, file: Planned, bench: str) -> list[Planned]:
        folder, name = os.path.split(file.name)
        with os_errors("create a folder in", "TMPDIR"):
            os.mkdir(bench)
        with told_in_one_line():
            sink = Folder(bench) if self._splits else Path(bench, name)
            report = await self._chain.on(file.path).write(sink)
        with os_errors("read", file.path):
            if identity_of(os.stat(file.path)) != identity_of(file.status):
                raise Changed("the file changed while it was read", source=file.path)
            paths = sorted(Path(bench).iterdir()) if report.files else []
            outputs = [Planned(str(p), os.path.join(folder, p.name), p.stat()) for p in paths]
        for output in outputs:
            output.label = file.path
        for error in (await take_digests(outputs)).values():
            raise error
        return outputs

    async def _deliver(
        self, sources: list[_Source], held: Mapping[str, Entry], finish: Finish
    ) -> None:
        owners = {output: source for source in sources for output in source.outputs}
        made = {each: Made(each.name, each.sha256, each.size) for each in owners}
        await offload(self._lineage.note, [(owners[each].origin, made[each]) for each in owners])

        def settle(output: Planned, result: Receipt | FitsError) -> None:
            (source := owners[output]).results[output] = result
            source.has_moved |= output.name not in held
            if len(source.results) == len(source.outputs):
                finish(source.file, _outcome(source))

        for output, source in owners.items():
            if output.name in held:
                found = self._found([*source.earlier, made[output]], held)
                settle(output, found.get(output.name) or differs(output))
        await deliver(self._remote, [f for f in owners if f.name not in held], self._pace, settle)


def _outcome(source: _Source) -> Outcome:
    results = [source.results[each] for each in source.outputs]
    receipts = tuple(each for each in results if isinstance(each, Receipt))
    if error := next((each for each in results if isinstance(each, FitsError)), None):
        return Outcome("failed", receipts, error)
    return Outcome("moved" if source.has_moved else "there", receipts)
