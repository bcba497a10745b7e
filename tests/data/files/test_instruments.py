"""The headers of oscilloscopes, loggers and LabVIEW. Every file holds the same two channels."""

import numpy as np
import pytest

T = -1e-3 + 2e-6 * np.arange(40)
A, B = np.sin(np.arange(40) / 5).round(3), np.cos(np.arange(40) / 3).round(3)


def rows(form):
    return [form.format(k=k, t=f"{T[k]:.6e}", a=A[k], b=B[k]) for k in range(len(T))]


PLAIN = rows("{t},{a},{b}")
BESIDE = ["Record Length,40", "Sample Interval,2e-06", ",", "Source,CH1", "Vertical Units,V"]
LABVIEW = ["LabVIEW Measurement\t", "Separator\tTab", "Time\t10:00:00", "***End_of_Header***", "\t"]
SEGMENT = ["Channels\t2\t", "X0\t-1e-3\t-1e-3", "Delta_X\t2e-6\t2e-6", "***End_of_Header***\t\t"]
NAMES, SAMPLES = "X_Value\tCH1\tCH2\tComment", rows("{t}\t{a}\t{b}")

FILES = {
    "a start and an increment": [
        "X,CH1,CH2,Start,Increment,",
        "Sequence,Volt,Volt,-1.0e-03,2.0e-06,",
        *rows("{k},{a},{b},"),
    ],
    "settings after the names": ["CH1,CH2,t0 = -1e-03, tInc = 2e-06,", *rows("{a},{b},,")],
    "time by its unit": ["X,CH1,CH2,", "Second,Volt,Volt,", *rows("{t},{a},{b},")],
    "numbered channels": ["x-axis,1,2", "second,Volt,Volt", *PLAIN],
    "a unit in the name": ["X (s),CH1,CH2", *PLAIN],
    "an axis before the channels": ["X,CH1,CH2", *PLAIN],
    "channels above names that are alike": [
        *['"Channel Data","CH1","CH2"', '"Attenuation = ",10,1', '"Inverted = ","NO","NO"'],
        *['"Time (s)","Voltage (V)","Voltage (V)"', *PLAIN],
    ],
    "units that could be names": [
        *["Pt,T,CH1,CH2", "#,s,V vs. Ref.,A"],
        *rows("{k},{t},{a},{b}"),
    ],
    "a key before the names": ["ChannelTitle=,CH1,CH2", "Range=,10 V,5 V", *PLAIN],
    "settings by their keys": [
        *['"TraceName","CH1","CH2"', '"VUnit","V","V"', '"HResolution",2E-06,2E-06'],
        *['"HOffset",-1E-03,-1E-03', "", *rows(",{a},{b}")],
    ],
    "a rate": ["# Sample rate: 500 kHz", "# Start time: -0.001 s", "CH1,CH2", *rows("{a},{b}")],
    "a step in a unit": [
        "Time interval:,2.0uS",
        "t0,-1e-3",
        "",
        "index,CH1,CH2",
        *rows("{k},{a},{b}"),
    ],
    "a counter": ["t,RECORD,CH1,CH2", *rows("{t},{k},{a},{b}")],
    "a few remarks": ["t,CH1,CH2,Comment", *PLAIN[:30], PLAIN[30] + ",valve open", *PLAIN[31:]],
    "LabVIEW": [*LABVIEW, *SEGMENT, NAMES, SAMPLES[0] + "\thello", *SAMPLES[1:]],
    "LabVIEW with no times": [*LABVIEW, *SEGMENT, NAMES, *rows("\t{a}\t{b}")],
    "LabVIEW with times twice": [
        *[*LABVIEW, *SEGMENT, "X_Value\tCH1\tX_Value\tCH2\tComment"],
        *rows("{t}\t{a}\t{t}\t{b}"),
    ],
    "LabVIEW in segments": [
        *[*LABVIEW, *SEGMENT, NAMES, *SAMPLES[:20]],
        *["\t", *SEGMENT, NAMES, *SAMPLES[20:]],
    ],
}


@pytest.mark.parametrize("name", FILES)
def test_an_instruments_file_keeps_its_names_and_its_times(read_text, name):
    table = read_text("\r\n".join(FILES[name]))
    assert list(table.x) == ["CH1", "CH2"]
    np.testing.assert_array_equal(table.x, np.c_[A, B])
    np.testing.assert_allclose(table.t, T, atol=1e-12)


def test_settings_beside_the_samples_are_left_out(read_text):
    settings = BESIDE + [","] * len(T)
    table = read_text("\n".join(map(",,".join, zip(settings, rows("{t},{a},"), strict=False))))
    np.testing.assert_allclose(np.c_[table.t, table.x], np.c_[T, A], atol=1e-12)


def test_a_header_longer_than_its_rows_needs_a_word(read_text):
    text = "\n".join(["t,CH1,CH2,CH3", *PLAIN])
    with pytest.raises(ValueError, match="if the first 3 name its columns, pass --header"):
        read_text(text)
    assert list(read_text(text, header=True).x) == ["CH1", "CH2"]


def test_settings_that_disagree_give_no_step(read_text):
    assert read_text("\n".join(["dt,0.1", "fs,50", "", "a,b,c", *rows("{a},{b},{a}")])).t is None


def test_a_step_in_the_first_sample_alone_is_a_setting(read_text):
    first, *others = rows("{a},{b}")
    table = read_text("\n".join(["a,b,Ts", f"{first},0.05", *others]))
    np.testing.assert_array_equal(table.x, np.c_[A, B])
    np.testing.assert_allclose(np.diff(table.t), 0.05)
