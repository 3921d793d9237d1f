"""Random expressions that CFITSIO accepts, and a table to try them on.

    text = expression(random.Random(seed), "logical")

`python -m tests.expr.against_fitscopy 5000` runs that many through both programs.
"""

import numpy as np

from tests.support.arrays import table_hdu

KINDS = ("logical", "integer", "real", "text", "bits")
KEYWORDS = {"GAIN": 2.5, "BIAS": 3, "WORD": "ab", "CLEAN": True}

# The names of each type. "vector" has 4 elements and "matrix" 3 by 2; "wide" is the integers that
# CFITSIO reads as doubles. A caller may leave out any type, or any name.
COLUMNS = {
    "integer": ["PHA", "PI", "GRADE", "RAW"],
    "real": ["ENERGY", "TIME", "RATE"],
    "wide": ["TICK", "COUNT"],
    "logical": ["GOOD"],
    "text": ["SRC", "CODE"],
    "bits": ["FLAGS", "STATUS"],
    "vector": ["SPEC", "LEVELS"],
    "matrix": ["MAP"],
}
PIXEL = {"integer": ["X"]}
REAL_PIXEL = {"real": ["X"]}


def table(count=60, seed=0):
    """An EVENTS table with the COLUMNS and the KEYWORDS, and nulls in some of each type."""
    rng = np.random.default_rng(seed)

    def holes(values, null):
        return np.where(rng.random(values.shape) < 0.1, null, values)

    hdu = table_hdu(
        keywords=KEYWORDS,
        TIME=("D", np.sort(rng.uniform(0, 100, count))),
        PHA=("I", rng.integers(-20, 40, count)),
        PI=("J", holes(rng.integers(-5, 12, count), 99), {"null": 99}),
        GRADE=("B", rng.integers(0, 8, count)),
        RAW=("I", rng.integers(0, 60, count).astype("u2"), {"bzero": 2**15}),
        ENERGY=("E", holes(rng.normal(2, 4, count), np.nan)),
        RATE=("I", rng.integers(-9, 30, count)),
        TICK=("K", rng.integers(-30, 3000, count)),
        COUNT=("J", rng.integers(0, 50, count).astype("u4"), {"bzero": 2**31}),
        GOOD=("L", rng.random(count) < 0.6),
        SRC=("6A", rng.choice(["Crab", "Vela", "Cyg X1", "ab", "a b"], count)),
        CODE=("2A", rng.choice(["a", "ab", "b", "ra"], count)),
        FLAGS=("8X", rng.random((count, 8)) < 0.5),
        STATUS=("11X", rng.random((count, 11)) < 0.3),
        SPEC=("4E", holes(rng.uniform(-2, 10, (count, 4)), np.nan)),
        LEVELS=("4J", holes(rng.integers(0, 9, (count, 4)), -1), {"null": -1}),
        MAP=("6I", holes(rng.integers(0, 9, (count, 2, 3)), 77), {"null": 77, "dim": "(3,2)"}),
    )
    hdu.header["TSCAL7"], hdu.header["TZERO7"] = 0.5, 1.25
    return hdu


# In a form, <kind> stands for an expression, and <kind!> for one that varies from row to row:
# CFITSIO stops at an illegal operation on constants. Real functions are kept away from where the
# last digit could decide a test.
_FORMS = {
    "logical": """
        <number!> <order> <number> | <number!> <order> <number> | <integer!> <equal> <integer>
        <logical> <and> <logical> | <logical> <and> <logical> | <not>(<logical>)
        (<logical>) <equal> (<logical>) | (<number!> = <small>:<number>) | <integer!> ~ <integer>
        isnull(<number>) | isnull(<logical>) | isnull(<text>) | defnull(<logical>, <logical>)
        near(<number>, <number>, 2.0001) | circle(<small>, <small>, 7.01, <number>, <number>)
        box(1, 2, 9.01, 14.01, <small> * 15, <number>, <number>)
        ellipse(1, 2, 9.01, 4.01, <small> * 15, <number>, <number>)
        <text> <compare> <text> | <bits!> <compare> <bits> | <bits!> <compare> <mask>
        (<logical> ? <logical> : <logical>) | (<vector!> > <number>)[<index>]
    """,
    "integer": """
        <integer> + <integer> | <integer> - <integer> | <integer> * <small> | -(<integer>)
        <integer!> / <divisor> | (<integer!>) % <divisor> | (<integer>) / (<integer!>)
        (<integer>) <bitwise> (<integer>) | (<integer>) ** 2 | abs(<integer>) | (int) (<rough>)
        (int) (<logical>) | (<logical>) * (<integer>) | (<logical> ? <integer> : <integer>)
        (<logical> ? <integer> : #null) | min(<integer>, <integer>) | max(<integer>, <integer>)
        defnull(<integer>, <small>) | setnull(<small>, <integer!>) | accum(<integer!>)
        accum(<logical!>) | seqdiff(<integer!>) | strstr(<text!>, <text>) | nelem(<text>)
        sum(<bits!>) | accum(<bits!>) | nelem(<bits>) | nvalid(<vector>) | nvalid(<text>)
        sum(<vector!> > <number>) | <matrix>[<small index>, <small index>] | nelem(<vector>)
        <matrix>[<small index>][<small index>] | <reduce>(<matrix>) | median(<matrix>[2])
        naxes(<matrix>, <index>) + naxis(<matrix>) | sum(axiselem(<matrix>, 2) * <matrix>)
    """,
    "real": """
        <real> + <number> | <number> - <real> | <real> * <number> | (<number>) / (<real!>)
        (<rough!>) % 2.75 | -(<real>) | (<real>) ^ 2 | abs(<real>) | (float) (<integer>)
        <function>(<rough!>) | <whole>(<rough>) | arctan2(<number>, <number> + 0.5)
        (<logical> ? <real> : <number>) | (<logical>) * (<real>) | min(<real>, <number>)
        max(<number>, <real>) | defnull(<real>, <number>) | accum(<real!>) | seqdiff(<real!>)
        angsep(<number!>, 10, <number>, -25.5) | average(<vector>) | stddev(<vector>)
        (float) <reduce>(<vector>) | (float) (<vector!>)[<index>] | <wide> * 0.5
        (<wide> + <integer>) / 2.0 | (float) (<wide> / <divisor>)
    """,
    "text": """
        <text> + <text> | (<logical> ? <text> : <text>) | (<logical> ? <text> : #snull)
        defnull(<text>, <text>) | strmid(<text!>, 1, <index>) | strmid(<text!>, <small index>, 3)
        strmid(<text!>, <index>, <small index>) | strmid(<text!>, 2, (#row%9))
    """,
    "bits": """
        (<bits!> & <bits>) | (<bits!> <or> <bits>) | (<bits!> & <mask>) | (<bits!> <or> <mask>)
        (!<bits!>) | (<bits> + <bits>)
    """,
    "vector": """
        <vector> + <number> | <vector> * <vector> | (<vector>) / (<number!>) | abs(<vector>)
        {<number>, <number>, <small>, <number>} | array(<number!>, 4) | elementnum(<vector!>)
        accum(<vector!>) | seqdiff(<vector!>) | min(<vector>, <number>) | defnull(<vector>, 1)
        (<vector> > 3 ? <vector> : <number>) | {<matrix>[1], <integer>}
    """,
    "matrix": "",
    "wide": "",
}
_WORDS = {
    "order": "< <= > >= .lt. .GT. .le. .ge. =< =>",
    "equal": "== != .eq. .NE.",
    "compare": "== != < <= > >=",
    "and": "&& || .and. .OR.",
    "not": "! .not.",
    "or": "|",
    "bitwise": "& | ^^",
    "small": "0 1 2 3 5 8",
    "divisor": "2 3 7 (-4)",
    "index": "1 2 3 4",
    "small index": "1 2 (#row%2+1)",
    "offset": "-1 +1 -2 3 0 -7",
    "function": "sin cos arctan tanh sqrt log log10 SQRT",
    "whole": "round floor ceil",
    "reduce": "sum min max median",
    "mask": "b1xxx0x bxxxx1xxx b101 b0 o1x7 hxF h1x B1x0xxxxxxx",
}
_CONSTANTS = {
    "logical": "T F #CLEAN",
    "integer": "0 1 4 13 0x1f 0b101 #BIAS",
    "real": "0.5 2.25 1e1 .75 3. #pi #GAIN",
    "text": "'ab' \"Vela\" 'a' 'b' #WORD",
    "bits": "b1011 o17 h3C",
    "vector": "{1,2,3,4} {0.5,-1,6,2}",
}
_MADE_FROM_NUMBERS = {
    "logical": "(<number!> > 3)",
    "integer": "((int) <real!>)",
    "real": "(<integer!> * 0.5)",
}


def expression(rng, kind, columns=COLUMNS, depth=3, keywords=True):
    """An expression of one of the KINDS, or a "vector", that varies from row to row.

    `rng` is a random.Random. `columns` is like COLUMNS, with at least one "integer" or "real", and
    `keywords` says whether the header has the KEYWORDS.
    """
    return _Writer(rng, columns, keywords).write(f"{kind}!", depth)


class _Writer:
    def __init__(self, rng, columns, keywords):
        self.rng, self.keywords = rng, keywords
        self.columns = {kind: names for kind, names in columns.items() if names}
        lacking = [f"<{k}" for k in _FORMS if k not in (*self.columns, *_MADE_FROM_NUMBERS)]
        self.forms = {
            kind: [
                form.strip()
                for line in text.strip().splitlines()
                for form in line.split(" | ")
                if not any(each in form for each in lacking)
            ]
            for kind, text in _FORMS.items()
        }

    def write(self, wanted, depth):
        rng, kind, varies = self.rng, wanted.rstrip("!"), wanted.endswith("!")
        if kind in _WORDS:
            return rng.choice(_WORDS[kind].split())
        if kind == "number":
            return self.write(rng.choice(["integer", "real"]) + "!" * varies, depth)
        if kind == "rough":
            return f"({self.write('number' + '!' * varies, depth)}) * 0.37 + 0.0113"
        if depth <= 0 or not self.forms[kind] or rng.random() < 0.15:
            return self._leaf(kind, varies)
        return self._filled(rng.choice(self.forms[kind]), depth - 1, varies)

    def _filled(self, form, depth, varies):
        text, *rest = form.split("<")
        for part in rest:
            wanted, _, tail = part.partition(">")
            if varies and wanted.rstrip("!") in (*_FORMS, "number", "rough"):
                wanted, varies = wanted.rstrip("!") + "!", False
            text += self.write(wanted, depth) + tail
        return text

    def _leaf(self, kind, varies):
        rng = self.rng
        if not varies and kind in _CONSTANTS and rng.random() < 0.4:
            known = _CONSTANTS[kind].split()
            return rng.choice([c for c in known if self.keywords or c[1:] not in KEYWORDS])
        if kind == "integer" and rng.random() < 0.1:
            return "#row"
        if kind not in self.columns:
            return self._filled(_MADE_FROM_NUMBERS[kind], 0, False)
        name = rng.choice(self.columns[kind])
        return f"{name}{{{self.write('offset', 0)}}}" if rng.random() < 0.15 else name
