"""What labs call their columns and variables."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.request import listing

_UNITS = {
    "s": "s|sec|secs|second|seconds",
    "ms": "ms|msec|msecs|millis|millisecond|milliseconds",
    "us": "us|μs|usec|microsecond|microseconds",
    "ns": "ns|nanosecond|nanoseconds",
    "min": "min|mins|minute|minutes",
}
_UNIT = "|".join(_UNITS.values())
_NUMBER = "(id|index|idx|number|num|no|nr|name|label)?s?"
_LIGHT = "(light|laser|led|opto|optogenetic|photo|stim|stimulus|stimulation)"

_PATTERNS = {
    "time": (
        "(frame|bin|sample|elapsed|rel|relative|abs|absolute|spike|event|trial|unix|date|imaging|ca)?"
        f"(time ?stamps?|times?|time ?(vec|vector|axis|points?)|zeit|temps|tiempo|tempo)(in)?({_UNIT})?"
        f"|(t|ts|tvec|elapsed)({_UNIT})?|seconds|secs?|ms|milliseconds|minutes|timescellstatus"
        f"|(time)?bin(cent(er|re)|start)s?({_UNIT})?"
    ),
    "counter": f"(frame|sample|slice|bin|row|step){_NUMBER}|index|idx|unnamed0[0-9]?|level0",
    "trial": f"(spike)?(trial|sweep){_NUMBER}",
    "repeat": f"(rep|repeat|repetition|presentation|episode|epoch|segment|run|lap|tr){_NUMBER}",
    "condition": f"(cond|condition|stim|stimulus|block|trialtype|target|direction|orientation|odou?r){_NUMBER}",
    "site": f"(ch|chan|channel|electrode|tetrode|tt|shank|probe|well|contact|site){_NUMBER}",
    "amplitude": "(spike|peak)?(amp|amplitude|height|width)s?([muμ]?v)?",
    "length": "t|(n|num)(valid)?(frames|bins|samples|times|timepoints|steps)|(trial|seq|sequence)?len(gth)?s?",
    "neuron": (
        f"(neuron|cell|(spike|sorted)?unit|roi|(spike)?cluster){_NUMBER}|ids?|names?|columns|variable|clu|uid"
        r"|spike(label|template|id)s?(seg\d+)?|senders?|sortcodes?"
    ),
    "region": "(brain)?(region|area|location|structure)s?(name|label|acronym)?s?",
    "status": "(cell|cluster|unit)?(status|quality)",
    "sorter's status": r"ks\d?label",
    "kept": "keep|kept|valid(roi|cell|unit)?s?|is(cell|valid|good|accepted)|good(roi|cell|unit)?s?|included?",
    "marked": "accepted",
    "dropped": "rejected|excluded?|is(bad|noise)|bad(roi|cell|unit)s?",
    "rate": (
        "(fs|fps|sr|fr|hz|srate|sfreq|rate|(frame|sample|sampling|imaging|volume|acquisition)(rate|freq|frequency)"
        "|(sampled|recorded|imaged|acquired)at)(hz)?"
    ),
    "period": "dt|(frame|sample|sampling)(period|interval|duration)|bin(size|width)",
    "spike times": f"(spike|spk)s?(times?|timestamps?|ts)({_UNIT}|samples)?|st",
    "spike samples": r"(spike|sample)(index|indexes|indices|sample|frame)s?(seg\d+)?|(time)?samples?",
    "activity": (
        "(neural|neuron|cell|calcium|ca|binned|raw|firing|spike|denoised)?"
        "(activity|traces?|dff|dfof|deltaff|fluorescence|rates?|counts|spks|spikes|psths?|signals?|responses?)"
        "|temporal(weight|component)s?"
    ),
    "settings": "param(eter)?s?|ops|options|settings|meta(data)?|info|config",
    "start": f"(trial)?(start|onset|begin)s?(times?|frames?)?(in)?({_UNIT})?|intervals0",
    "stop": f"(trial)?(stop|offset|end)s?(times?|frames?)?(in)?({_UNIT})?|intervals1",
    "duration": f"{_LIGHT}?(duration|dur)s?(in)?(frames?|{_UNIT})?",
    "some start": f".+(start|onset|ontime)s?(times?|frames?)?(in)?({_UNIT})?",
    "some stop": f".+(stop|offset|end|offtime)s?(times?|frames?)?(in)?({_UNIT})?",
    "some duration": f".*(duration|dur)s?(in)?(frames?|{_UNIT})?",
    "width": f"(stim|pulse)?(duration|dur|length|width)s?(in)?(frames?|{_UNIT})?",
    "times": f".*(times?|timestamps?|onsets?)(in)?({_UNIT})?",
    "strength": f"{_LIGHT}*(strength|power|amplitude|amp|intensity|current|level)s?(in)?([muμnp]?[wav]|watts)?",
    "value": ".*values?",
    "switch": f"(is|has)?{_LIGHT}+(on|present|trial)?|on",
    "pulse width": f"pulse(duration|dur|length|width)(in)?({_UNIT})?",
    "pulse period": f"(pulse)?period(in)?({_UNIT})?",
    "pulse rate": f"(pulse|{_LIGHT})?(frequency|freq|rate)(in)?(hz)?",
    "pulses": "(n|num|number)(of)?pulses(per(pulse)?train)?|pulsecount",
    "train period": f"intertraininterval(in)?({_UNIT})?",
    "trains": "(n|num|number)(of)?trains",
    "stimulated": f"(stim|stimulated|target|targeted)?(neuron|cell|unit|roi){_NUMBER}|targets?",
    "not activity": (
        "(task)?inputs?|stim(ulus|uli)?|behaviou?r|pos(ition)?s?|xyz?|speed|velocity|coord(inate)?s|centroids?"
        "|(recurrent|input)?weights?|masks?|footprints?|waveforms?|iscell|trial(bounds|times|frames|info)"
        "|(mean|max|ref)(img|image|proj)|(cell|roi|neuron|unit|spike)(coord(inate)?|pos(ition)?|centroid|mask|waveform)s?"
    ),
    "picture": ".*(mask|footprint|waveform|contour|outline|colou?r|img|image)s?|spatial.*",
}


def folded(name: object) -> str:
    """Return a name without its case and its Unicode form."""
    return unicodedata.normalize("NFKC", str(name)).casefold()


def names_a(roles: str, name: object) -> bool:
    """Tell whether a name usually stands for one of ``roles``, whatever its case, spaces and punctuation."""
    squeezed = re.sub(r"[\W_]", "", folded(name))
    return any(re.fullmatch(_PATTERNS[role], squeezed) for role in roles.split(","))


def time_unit_in(name: str) -> str | None:
    """Return the unit that a name such as ``Time (ms)``, ``time_s`` or ``timeMs`` states."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    words = re.findall(r"[^\W_]+", spaced.lower())
    stated = (unit for unit, spellings in _UNITS.items() for word in words if word in spellings.split("|"))
    return next(stated, None)


def counts_frames(name: object) -> bool:
    """Tell whether a name such as ``onset_frame`` says that times are numbers of frames."""
    return re.search(r"frames?\W*$", folded(name)) is not None


def matching(wanted: str, available: list[str]) -> list[str]:
    """Return the paths that ``wanted`` names in full or by their end, with ``/`` or ``.`` between parts."""
    if wanted in available:
        return [wanted]
    for fold in (str, folded):
        tail = "/" + fold(wanted.strip().strip("/").replace(".", "/"))
        paths = {name: "/" + fold(name.replace(".", "/")) for name in available}
        found = [name for name in available if paths[name] == tail]
        if found := found or [name for name in available if paths[name].endswith(tail)]:
            return found
    return []


def choose(wanted: str, available: list[str], asked: str, likely: Iterable[object] | None = None) -> str:
    """Return the one path that ``wanted`` names. ``asked`` opens the error, which lists what is ``likely``."""
    found = matching(wanted, available)
    if len(found) > 1:
        raise InputError(f"{asked}, which could be {listing(found, 30)}. Give more of its path.")
    if not found:
        held = listing(available if likely is None else likely, 30) or "nothing under that path"
        raise InputError(f"{asked}, which is not in the file. It holds {held}.")
    return found[0]


def fitting(pattern: str, available: Iterable[str]) -> list[str]:
    """Return the paths whose end fits a pattern with ``*`` or ``?``, with numbers in their order."""
    if not {"*", "?"} & set(pattern):
        return []
    depth = len(parts := pattern.strip("/").split("/"))
    found = [path for path in available if fnmatchcase("/".join(path.split("/")[-depth:]), "/".join(parts))]
    return sorted(
        found, key=lambda path: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]
    )


def template(name: object) -> str:
    """Return a name with ``*`` for each of its numbers."""
    return re.sub(r"\d+", "*", str(name))


def last_part(path: str) -> str:
    return re.split("[/@]", path)[-1]


def as_id(name: object) -> int | str:
    return int(name) if isinstance(name, str) and re.fullmatch(r"0|[1-9]\d*", name) else plain_id(name)
