"""Headings under which a column may name the rows, from the surest to the least sure."""

import re

UNHEADED = re.compile(r"|Unnamed: \d+(\.\d+)*|\.\.\.\d+", re.IGNORECASE)  # by pandas and readr
INDEX = re.compile(r"index|row|level_\d", re.IGNORECASE)
IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|idx)|.*[a-z](Id|ID)")
DATE = re.compile(r"(.*[\W_])?(date|datetime|timestamp)", re.IGNORECASE)
COUNTER = re.compile(
    r"#|((sample|subject|patient|run|trial|obs(ervation)?|case|record|row)[\W_]*)?"
    r"(no\.?|nr\.?|num(ber)?|name|key|label)?",
    re.IGNORECASE,
)
AXIS = re.compile(r"(wave ?(length|number)|freq(uency)?|time)(\b|_).*", re.IGNORECASE)


def may_name_rows(heading: str) -> bool:
    kinds = (UNHEADED, INDEX, IDENTIFIER, DATE, COUNTER, AXIS)
    return any(kind.fullmatch(heading) for kind in kinds)
