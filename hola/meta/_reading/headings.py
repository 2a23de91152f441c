"""What a column's heading says, word by word: which quantity, and of which arm."""

import functools
import re
from typing import NamedTuple


def _vocabulary(**meanings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in meanings.items() for word in words.split()}


# Where a heading names several quantities, the first here wins: "lower limit of the odds ratio",
# "number of deaths", "SE of the mean".
_QUANTITIES = _vocabulary(
    other="% percent percentage pct p pvalue weight median iqr age year baseline",
    lower="lower low lo lcl lci lb ll min start left",
    upper="upper high hi up ucl uci ub ul max end right",
    se="se sem stderr",
    sd="sd std stdev stddev",
    variance="var variance",
    nonevents="nonevents negative neg survivors",
    time="time persontime py pyrs pt",
    events="events event cases case deaths death dead died responders responder responses "
    "successes success positive pos x",
    correlation="correlation corr cor",
    ratio="or rr hr irr aor arr ahr rom ratio",
    effect="effect estimate est es smd md wmd rd hedges cohen cohens beta coef coefficient "
    "difference diff",
    mean="mean m average avg",
    n="n total totals size samplesize participants patients subjects randomised randomized "
    "analysed analyzed denominator",
)
_ORDER = list(dict.fromkeys(_QUANTITIES.values()))
_ARMS = _vocabulary(
    treated="experimental experiment exp expt treatment treated treat trt tx intervention interv "
    "int active exposed",
    control="control controls ctrl ctl con cont comparator comparison placebo plac pbo usual sham "
    "unexposed untreated",
)
_INITIALS = _vocabulary(treated="t e i 1", control="c p 2 0")
_FILLERS = _vocabulary(
    filler="of in the with for group grp arm no num number count sample at risk ci"
)
_PHRASES = [
    (re.compile(pattern), meaning)
    for pattern, meaning in {
        r"\b(standard|std|st) (error|err)\b|\bs e( m)?\b": "se",
        r"\b(standard|std|st) (deviation|dev)\b|\bs d\b": "sd",
        r"\b(std|standardi[sz]ed) mean diff(erence)?\b": "smd",
        r"\b(odds|risk|hazard|rate) ratios?\b|\brelative risk\b": "ratio",
        r"\beffect size\b": "effect",
        r"\b(non|without) ?(events?|cases?|responders?)\b": "nonevents",
        r"\b(person|patient) ?(years?|months?|days?|time)\b": "persontime",
        r"\b(non|not|no) (exposed|treatment|treated)\b": "control",
        r"\b\d\d( \d)? %": "",  # a level, and no percentage
        r"\b(se)?(?:log|ln)(or|rr|hr|irr)\b": r"\1 log \2",
        r"\bl(9\d)\b": r"lower \1",
        r"\bu(9\d)\b": r"upper \1",
    }.items()
]
_GLUED = re.compile(r"(n|x|m|sd|mean|events?|total)(t|c|e|1|2|0|trt|ctrl|exp|con)i?")
_WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+|[A-Z]|[lLuU]9\d|\d+|%|[^\W\d_]+")
_ONE_ARM = ("events", "nonevents", "n", "time", "mean", "sd", "se")


class Heading(NamedTuple):
    quantity: str | None
    arm: str | None  # "treated" or "control"
    rest: tuple[str, ...]  # the words that say neither
    logged: bool

    @property
    def can_have_arm(self) -> bool:
        return self.quantity in _ONE_ARM


@functools.lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    found: list[str] = []
    for chunk in re.findall(r"[^\W_]+|%", name.replace("'s", "")):
        glued, whole = _GLUED.fullmatch(chunk.lower()), chunk.lower()
        known = whole in _QUANTITIES or re.fullmatch(r"[lu]9\d|(se)?(log|ln)(or|rr|hr|irr)", whole)
        found += [whole] if known else glued.groups() if glued else _WORD.findall(chunk)
    text = " ".join(found).lower()
    for pattern, meaning in _PHRASES:
        text = pattern.sub(meaning, text)
    return tuple(text.split())


def read_heading(name: str) -> Heading:
    found = list(words(name))
    arms = {_ARMS[word] for word in found if word in _ARMS}
    initials = [] if arms or len(found) < 2 else [word for word in found if word in _INITIALS]
    if "value" in found:  # a p-value has no placebo arm
        initials = []
    arms = arms or {_INITIALS[word] for word in initials}
    found = [word for word in found if word not in _ARMS and word not in initials]
    named = [_QUANTITIES[word] for word in found if word in _QUANTITIES]
    quantity = min(named, key=_ORDER.index, default=None)
    logged = "log" in found or "ln" in found
    if quantity == "ratio" and logged:
        quantity = "effect"
    if quantity is None and found in (["g"], ["d"]):
        quantity = "effect"
    if quantity is None and arms and found in (["r"], ["e"]):
        quantity, found = "events", []
    rest = tuple(word for word in found if word not in _QUANTITIES and word not in _FILLERS)
    return Heading(quantity, arms.pop() if len(arms) == 1 else None, rest, logged)


def ratio_named(text: str) -> str | None:
    """The measure, if `text` is the name of a ratio that has not been logged."""
    if read_heading(text).quantity != "ratio":
        return None
    kinds = {"or": "a?or|odds", "rr": "a?rr|risk", "hr": "a?hr|hazard", "irr": "irr|rate"}
    spaced = " ".join(_WORD.findall(text)).lower() + " " + text.lower()
    return next((k for k, said in kinds.items() if re.search(rf"\b({said})\b", spaced)), "ratio")


def stated_level(text: str) -> float | None:
    """The confidence level that a limit's heading gives, as in "Lower 90% CI" or L99."""
    found = re.search(r"(?<![\d.])(80|9\d(?:\.\d)?)(?!\d)", text)
    return None if found is None or found[1] == "97.5" else float(found[1]) / 100
