import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.samples import (
    ACTIVITY,
    DT,
    NAMES,
    SPIKE_TIMES,
    SPIKE_UNITS,
    TIMES,
    TRAINS,
    assert_activity,
    assert_counts,
    frame,
    read_text,
    says,
)

from cornn_lightning import CORNNWarning, InputError, read

CLEAN = frame().to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


def with_time(values, name="time"):
    return frame(name).assign(**{name: values}).to_csv(index=False)


def savetxt(delimiter):
    buffer = io.StringIO()
    np.savetxt(buffer, frame(), delimiter=delimiter, header=delimiter.join(frame()))
    return buffer.getvalue()


TIMED = {
    "clean": CLEAN,
    "index": frame().to_csv(),
    "index twice": pd.read_csv(io.StringIO(frame().to_csv())).to_csv(),
    "unnamed time index": frame(None).set_axis(TIMES).to_csv(),
    "time under any name": frame("Var1").to_csv(index=False),
    "time last": frame(None).assign(clock=TIMES).to_csv(index=False),
    "frame numbers too": frame().assign(Frame=np.arange(1, 121)).to_csv(index=False),
    "milliseconds": with_time(TIMES * 1000, "Time Stamp (ms)"),
    "unix time": with_time(TIMES + 1.7e9),
    "dates": with_time(pd.Timestamp("2024-01-02 23:59:58") + pd.to_timedelta(TIMES, unit="s")),
    "time of day": with_time([f"00:00:{time:06.3f}" for time in TIMES]),
    "matlab timetable": with_time([f"{time:g} sec" for time in TIMES]),
    "units row": with_time(TIMES * 1000).replace("\n", "\nms" + ",dF/F" * 6 + "\n", 1),
    "groups row": HEADER + ",V1,V1,M2,M2,S1,S1\n" + BODY,
    "titles": "Mouse,12\nRate,20\n\n" + CLEAN,
    "padded titles": "Session 3,,,,,,\nMouse,12,,,,,\n,,,,,,\n" + CLEAN,
    "empty rows": HEADER + "".join(ROWS[:9]) + "\n,,,,,,\n" + "".join(ROWS[9:]) + ",,,,,,\n",
    "totals": CLEAN + "Total,1,2,3,4,5,6\n",
    "a footer": CLEAN + "max,1,2,3,4,5,6\n\nExported on Monday\n",
    "the header again": HEADER + "".join(ROWS[:60]) + HEADER + "".join(ROWS[60:]),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "excel's sep line": "sep=;\n" + frame().to_csv(index=False, sep=";", decimal=","),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "percentages": (100 * frame(None)).map("{:.2f}%".format).assign(time=TIMES).to_csv(index=False),
    "units row of dashes": HEADER + "-,-,-,-,-,-,-\n" + BODY,
    "name of the animal": frame().assign(name="mouse 1").to_csv(index=False),
    "aligned with spaces": "  ".join(["Time (s)", *NAMES]) + "\n" + BODY.replace(",", "   "),
    "savetxt": savetxt(" "),
    "savetxt with commas": savetxt(","),
    "neurons in rows": frame().T.to_csv(header=False),
    "neurons in rows, numbered": frame().T.to_csv(),
    "times as header": frame().set_index("time").T.to_csv(),
    "long": frame().melt("time", var_name="cell", value_name="dff").to_csv(index=False),
    "melted": frame().melt("time").to_csv(index=False),
}
UNTIMED = {
    "names": frame(None).to_csv(index=False),
    "no header": frame(None).to_csv(index=False, header=False),
    "no header, neurons in rows": frame(None).T.to_csv(index=False, header=False),
    "pandas": pd.DataFrame(ACTIVITY).to_csv(),
    "pandas without index": pd.DataFrame(ACTIVITY).to_csv(index=False),
    "pandas, neurons in rows": pd.DataFrame(ACTIVITY.T).to_csv(),
    "pandas without index, neurons in rows": pd.DataFrame(ACTIVITY.T).to_csv(index=False),
    "selected neurons in rows": pd.DataFrame(ACTIVITY.T, index=[3, 9, 11, 40, 41, 50]).to_csv(),
    "frames as header": pd.DataFrame(ACTIVITY.T).add_prefix("frame_").to_csv(index=False),
    "R": frame(None).rename(index=lambda row: str(row + 1)).to_csv(sep=" ", quoting=2, index_label=False),
}


@pytest.mark.parametrize("form", TIMED)
def test_a_table_as_people_save_it_reads_like_a_clean_one(form):
    recording = read_text(TIMED[form])
    assert_activity(recording, dt=DT)
    assert (recording.neuron_ids, recording.trial_bounds) == (NAMES, [(0, 120)])


@pytest.mark.parametrize("form", UNTIMED)
def test_an_index_or_a_header_never_becomes_activity(form):
    assert_activity(read_text(UNTIMED[form]))


@pytest.mark.filterwarnings("error")
def test_a_clean_table_gives_no_warning_and_every_digit():
    exact = np.random.default_rng(0).normal(size=ACTIVITY.shape)
    recording = read_text(pd.DataFrame(exact, pd.Index(TIMES, name="time"), NAMES).to_csv())
    np.testing.assert_array_equal(recording.activity, exact)
    assert recording.notes == []


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    scale=st.sampled_from([1e-9, 1, 1e5]),
    has_index=st.booleans(),
)
def test_any_encoding_dialect_and_scale(encoding, marks, newline, scale, has_index):
    names = [f"Zelle ä{number}" for number in range(6)]
    table = pd.DataFrame(ACTIVITY * scale, columns=names).assign(time=TIMES)
    content = table.to_csv(sep=marks[0], decimal=marks[1], lineterminator=newline, index=has_index)
    recording = read_text(content, encoding)
    assert_activity(recording, ACTIVITY * scale, DT)
    assert recording.neuron_ids == names


@pytest.mark.parametrize("ids", [[0, 1], [1, 2, 3], [41, 3, 17, 5]])
@pytest.mark.parametrize("has_index", [False, True])
def test_numbers_as_names(ids, has_index):
    recording = read_text(pd.DataFrame(ACTIVITY[:, : len(ids)], columns=ids).to_csv(index=has_index))
    assert_activity(recording, ACTIVITY[:, : len(ids)])
    assert recording.neuron_ids == ids


def test_a_frame_of_counts_that_equals_the_header_is_kept():
    counts = np.random.default_rng(0).poisson(1, (60, 4))
    counts[30] = range(4)
    assert_activity(read_text(pd.DataFrame(counts).to_csv(index=False)), counts)


@pytest.mark.parametrize(("header", "missing"), [(True, ""), (True, "#N/A"), (False, "NaN")])
def test_missing_values_and_empty_neurons_keep_their_place(header, missing):
    holed = ACTIVITY.copy()
    holed[:, [0, 5]], holed[7, 2], holed[:, 3] = np.nan, np.nan, 0
    content = pd.DataFrame(holed, columns=NAMES).to_csv(index=False, header=header, na_rep=missing)
    assert_activity(read_text(content), holed)


@pytest.mark.parametrize("n_neurons", [1, 6])
def test_empty_rows_are_missing_frames_unless_a_column_counts_the_rows(n_neurons):
    holed = frame(None).iloc[:, :n_neurons].drop([0, 5, 6]).reindex(range(120))
    with pytest.warns(CORNNWarning, match=r"3 rows of empty cells \(first: line 2\)"):
        assert_activity(read_text(holed.to_csv(index=False)), holed.to_numpy())
    assert_activity(read_text(TIMED["empty rows"].replace("time", "Var1")), dt=DT)


@pytest.mark.parametrize("spelling", [r"(\1)", r"\1-"])
def test_a_spelling_that_is_not_converted_is_named_with_its_place(spelling):
    negative = frame().assign(c0=-1.5).to_csv(index=False)
    with pytest.raises(InputError, match=r"Line 2, column 'c0': '.?1.5.' is not a plain number"):
        read_text(re.sub(r"-([\d.]+)", spelling, negative))


def test_an_empty_formatted_cell_does_not_widen_a_sheet():
    with pd.ExcelWriter("book.xlsx") as writer:
        frame().to_excel(writer, index=False)
        writer.book.active.cell(1, 16384).number_format = "0.00"
    assert_activity(recording := read("book.xlsx"), dt=DT)
    assert recording.neuron_ids == NAMES


def test_inscopix_status_row_selects_cells():
    statuses = "Time(s)/Cell Status, accepted, rejected, undecided, accepted, rejected, accepted\n"
    content = " , " + ", ".join(NAMES) + "\n" + statuses + BODY.replace(",", ", ")
    recording = read_text(content)
    assert_activity(recording, ACTIVITY[:, [0, 3, 5]], DT)
    assert recording.neuron_ids == ["c0", "c3", "c5"]
    assert read_text(content, cells=["accepted", "undecided"]).neuron_ids == ["c0", "c2", "c3", "c5"]
    assert read_text(content, cells="all").neuron_ids == NAMES
    assert read_text(content.replace("accepted", "undecided")).neuron_ids == ["c0", "c2", "c3", "c5"]
    with pytest.raises(InputError, match="--cells all"):
        read_text(content.replace("accepted", "rejected").replace("undecided", "rejected"))


def test_imagej_multi_measure_gives_the_means():
    measures = {
        f"{kind}{roi + 1}": ACTIVITY[:, roi] + (kind != "Mean") for roi in range(6) for kind in ("Area", "Mean")
    }
    assert_activity(read_text(pd.DataFrame(measures, index=range(1, 121)).to_csv()))


def test_a_column_named_unlike_the_neurons_is_pointed_out():
    content = frame().assign(speed=ACTIVITY[:, 0]).to_csv(index=False)
    with pytest.warns(CORNNWarning, match="speed.*--inputs.*--exclude"):
        read_text(content)
    assert_activity(read_text(content, exclude="speed"), dt=DT)


def test_a_trial_column_cuts_trials():
    recording = read_text(frame().assign(trial=np.arange(120) // 40).to_csv(index=False))
    assert_activity(recording, dt=DT)
    assert recording.trial_bounds == [(0, 40), (40, 80), (80, 120)]


def test_true_and_false_are_numbers():
    assert_activity(read_text((frame(None) > 0).to_csv(index=False)), ACTIVITY > 0)


def test_a_comma_that_could_be_either_mark_needs_the_option():
    content = "a\tb\n" + "1,250\t2,500\n3,125\t1,750\n" * 3
    with pytest.raises(InputError, match=r"1,250.*--decimal"):
        read_text(content)
    assert read_text(content, decimal=",").activity[0].tolist() == [1.25, 2.5]
    assert read_text(content, decimal=".").activity[0].tolist() == [1250, 2500]


def test_one_column_with_decimal_commas_is_not_split():
    content = frame(None)[["c0"]].to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(InputError, match=r"'c0' names one column.*--decimal"):
        read_text(content)
    assert_activity(read_text(content, decimal=","), ACTIVITY[:, :1])


def test_labels_in_the_last_rows_are_no_footer():
    table = frame()
    table.insert(0, "light", [""] * 90 + ["on"] * 30)
    assert_activity(read_text(table.to_csv(index=False)), dt=DT)


def test_another_code_page_garbles_only_names():
    assert_activity(read_text(CLEAN.replace("c0", "\u7d30\u80de\u3001"), "shift_jis"), dt=DT)


@pytest.mark.parametrize("line", [2, 50])
@pytest.mark.parametrize("column", [0, 3])
def test_a_word_among_numbers_is_named_with_its_place(line, column):
    table = frame().astype(object)
    table.iloc[line - 2, column] = "about 3"
    with pytest.raises(InputError, match=f"Line {line}, column '{table.columns[column]}': 'about 3'"):
        read_text(table.to_csv(index=False))


def test_lines_of_the_wrong_length():
    with pytest.raises(InputError, match="Line 3 has 8 cells"):
        read_text(HEADER + ROWS[0] + ROWS[1].strip() + ",9\n" + "".join(ROWS[2:]))
    cut_short = read_text(CLEAN[:-25])
    assert_activity(cut_short, ACTIVITY[:-1], DT)
    assert says(cut_short, "cut short")


def test_gzip():
    Path("table.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_activity(read("table.csv.gz"), dt=DT)


def test_workbook_sheets():
    with pd.ExcelWriter("book.xlsx") as writer:
        pd.DataFrame({"notes": ["awake", "head-fixed"]}).to_excel(writer, sheet_name="about", index=False)
        frame().to_excel(writer, sheet_name="dff", index=False, startrow=2, startcol=1)
    assert_activity(read("book.xlsx"), dt=DT)
    with pd.ExcelWriter("book.xlsx", mode="a") as writer:
        (2 * frame(None)).to_excel(writer, sheet_name="raw")
    with pytest.raises(InputError, match=r"dff, raw.*--key"):
        read("book.xlsx")
    assert_activity(read("book.xlsx", key="raw"), 2 * ACTIVITY)


SPIKES = pd.DataFrame({"Time (s)": SPIKE_TIMES, "Cell Name": [f"C{unit}" for unit in SPIKE_UNITS]})
SPIKE_TABLES = {
    "a row per spike": SPIKES.to_csv(index=False),
    "inscopix events": SPIKES.assign(Value=1.5).sort_values("Time (s)").to_csv(index=False).replace(",", ", "),
    "a column per unit": pd.DataFrame(
        {f"C{unit}": pd.Series(train) for unit, train in enumerate(TRAINS)}
    ).to_csv(),
    "trials on one clock": SPIKES.assign(trial=SPIKE_TIMES // 5).to_csv(index=False),
    "totals": SPIKES.iloc[:, ::-1].to_csv(index=False) + "Total,460\n",
}


@pytest.mark.parametrize("form", SPIKE_TABLES)
def test_spike_tables(form):
    recording = read_text(SPIKE_TABLES[form], smooth=0)
    assert recording.neuron_ids == ["C0", "C1", "C2", "C3"]
    assert_counts(recording)
