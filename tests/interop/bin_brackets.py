"""Random `[bin ...]` brackets that suit a table."""

import re

EXPRESSIONS = ["{}", "{} + 1", "{} * 1.0", "(int) {}", "max({}, {})", "-(-{})", "{} > {}"]


def random_bin(dice, header, ranges):
    """A whole bracket, such as `[binr X=1:40:2, #3; /EXPOSURE]`.

    Args:
        dice: A `random.Random`.
        header: The table's. Its columns are also named by number, and its keywords serve as limits,
            steps and weights. With no columns in it, columns are only named by name.
        ranges: The least and greatest value of each column that may be used. An image has some
            tens of pixels to an axis, if any TLMINn and TLMAXn are near these.
    """
    return _Brackets(dice, header, ranges).bracket()


class _Brackets:
    def __init__(self, dice, header, ranges):
        self.dice, self.pick, self.header, self.ranges = dice, dice.choice, header, ranges
        fields = range(1, header.get("TFIELDS", 0) + 1)
        self.numbers = {header[f"TTYPE{n}"].upper(): n for n in fields}
        self.keywords = {
            key: value
            for key, value in header.items()
            if type(value) in (int, float) and not re.fullmatch(r"BITPIX|.COUNT|T[A-Z]+\d.*", key)
        }

    def chance(self, odds):
        return self.dice.random() < odds

    def keyword_of(self, root, name, default=None):
        return self.header.get(f"{root}{self.numbers.get(name.upper())}", default)

    def elements(self, name):
        return int(re.match(r"\d*", self.keyword_of("TFORM", name, ""))[0] or 1)

    def unit(self, name):
        """A step that makes some tens of pixels."""
        low, high = self.ranges[name]
        return max(1, int(high - low) // 50)

    def keyword_between(self, low, high, otherwise):
        fitting = [key for key, value in self.keywords.items() if low <= value <= high]
        return self.pick([str.upper, str.lower])(self.pick(fitting)) if fitting else otherwise

    def step(self, name, coarse, may_be_absent=True):
        unit = self.unit(name)
        if coarse:
            return self.pick([4, 5, 7.5, -6]) * unit
        # fitscopy 4.2 cannot read TDBINn.
        absent = [""] * (may_be_absent and unit == 1 and not self.keyword_of("TDBIN", name))
        steps = [each * unit for each in (1, 2, 3, -2, 0.5, 0.1, 2.5)]
        return self.pick([*steps, self.keyword_between(unit / 2, 4 * unit, unit), *absent])

    def span(self, name, coarse):
        (low, high), step = self.ranges[name], self.step(name, coarse)
        low_key, high_key = (self.keyword_between(end - 2, end + 2, "") for end in (low, high))
        low = self.pick([low - 2, low, low + 3, low - 0.5, low + 0.1, low_key, "", ""])
        high = self.pick([high + 4, high, high - 3, high + 0.5, high - 0.3, high_key, "", ""])
        low, high = (high, low) if self.chance(0.15) else (low, high)
        limits = f"{low}:{high}:{step}" if step != "" or self.chance(0.5) else f"{low}:{high}"
        return limits if self.chance(0.8) else str(step)

    def reference(self, name):
        number = self.numbers.get(name.upper())
        return self.pick([name, name, name.lower(), f"#{number}" if number else name])

    def expression(self, name, form):
        """T and F are constants to CFITSIO, unless they are quoted."""
        quoted = f"${name}$" if name.upper() in ("T", "F") else name
        return form.format(quoted, sum(self.ranges[name]) // 2)

    def axis(self, position, name, coarse):
        span = self.span(name, coarse)
        if self.chance(0.2):
            form = self.pick(EXPRESSIONS)
            span = self.pick(["0:1:1", "1"]) if ">" in form else span
            label = self.pick(["R", "R ", "R", ""][: 3 + bool(position)])
            written = f"{label}({self.expression(name, form)})"
        else:
            written = self.reference(name)
        return f"{written}{self.pick(['=', ' = '])}{span}" if span else written

    def default_names(self):
        preferred = [each.strip() for each in self.header.get("CPREF", "").split(",") if each]
        known = {name.upper(): name for name in self.ranges}
        names = [known.get(each.upper()) for each in [*preferred, *"XYZT"[len(preferred) :]]]
        return names[: names.index(None)] if None in names else names

    def axes(self, usable):
        count = min(self.pick([1, 1, 1, 2, 2, 2, 3, 4]), len(usable))
        names = usable[:count] if self.chance(0.4) else self.dice.sample(usable, count)
        defaults = self.default_names()
        if self.chance(0.1) and defaults[1:] and defaults[0] in usable:
            if count == 1:  # a step alone is for two axes
                return f"{self.step(max(defaults[:2], key=self.unit), True)}"
            steps = (self.step(name, count > 2) for name in defaults[:count])
            return ", ".join(self.pick(["", "=", "::"]) + str(each) for each in steps)
        if self.chance(0.15):
            step = self.step(max(names, key=self.unit), True)
            return f"({self.pick([',', ', ']).join(names)}) = {self.pick(['', '::'])}{step}"
        parts = [self.axis(n, name, count > 2) for n, name in enumerate(names)]
        return self.pick([",", ", ", " , "]).join(parts)

    def weight(self, usable):
        name = self.pick(usable)
        expression = f"({self.expression(name, '{} * 0.5 + 1')})"
        keyword = self.keyword_between(0.1, 1000, 3)
        return self.pick([2, 0.3, 1, keyword, self.reference(name), name, expression])

    def bracket(self):
        elements = self.elements(self.pick(list(self.ranges)))
        usable = [name for name in self.ranges if self.elements(name) == elements]
        text = self.axes(usable)
        if self.chance(0.4):
            text += f"; {self.pick(['', '', '/', '/ '])}{self.weight(usable)}"
        return f"[bin{self.pick(['', '', '', *'bijrd'])} {text}]"
