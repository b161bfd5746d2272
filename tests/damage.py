"""Files with a few random changes, for fuzzing the readers."""

from hypothesis import strategies as st

SCRAPS = [*'019,;\t \n\r"#-.e=[]{}:\0x', "nan", "1e999", "null", "99999999", "\ufeff", "[]", "-1"]
SCRAPS += [*"|²٣", "255", "id", "acronym"]
JUMBLES = st.binary() | st.lists(st.sampled_from(SCRAPS)).map("".join).map(str.encode)


def damaged(content):
    scraps = st.sampled_from([scrap.encode() for scrap in SCRAPS]) | st.binary(max_size=4)
    edits = st.lists(st.tuples(st.integers(0, len(content)), st.integers(0, 4), scraps), max_size=6)

    def apply(changes):
        result = content
        for at, length, scrap in changes:
            result = result[:at] + scrap + result[at + length :]
        return result

    return edits.map(apply)
