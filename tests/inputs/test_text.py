from datetime import UTC, datetime

import pytest
from pydantic import BaseModel, ConfigDict, PositiveFloat

from rfireplay.errors import InputError
from rfireplay.search import Search
from rfireplay.text import (
    inline_yaml,
    line_of,
    load_json,
    load_yaml,
    parse_ranges,
    parse_yaml,
    read_channel_list,
    read_ranges,
    read_table,
    validate,
)
from rfireplay.text.ranges import ChannelList
from rfireplay.times import Clock, parse_time

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "title": lambda text: f"Storm of 20 February\n{text}".encode(),
    "code page in a comment": lambda text: f"# été\n{text}".encode("cp1252"),
    "pasted": lambda text: f"```text\n{text}```\n".encode(),
    "tabs": lambda text: text.replace("  ", "\t").replace(": ", ":\t").encode(),
}
RANGES = [(600.5, 606.0), (729.0, 756.25)]
BURSTS = [{"time_s": 1.5, "dm": 300, "width_s": 0.002}, {"time_s": 12, "dm": 1200.5}]


class Clipper(BaseModel):
    model_config = ConfigDict(extra="forbid")
    sigma: PositiveFloat


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid")
    steps: list[Clipper]


def read_bursts(path):
    return read_table(path, ["time_s", "dm"], ["width_s"], {"arrival": "time_s"})


@pytest.fixture
def typed(tmp_path):
    def save(content):
        path = tmp_path / "tapé à la main.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize(
    ("read", "text", "expected"),
    [
        (load_yaml, "steps:\n  - clip\nsigma: 3\n", {"steps": ["clip"], "sigma": 3}),
        (load_json, '{\n  "Df": [1, 2]\n}\n', {"Df": [1, 2]}),
        (read_ranges, "600.5,606\n729,756.25\n", RANGES),
        (read_bursts, "time_s,dm,width_s\n1.5,300,0.002\n12,1200.5,\n", BURSTS),
    ],
)
def test_how_a_file_was_saved_does_not_matter(typed, form, read, text, expected):
    assert read(typed(SAVED_AS[form](text))) == expected


@pytest.mark.parametrize(
    "text",
    [
        "606, 600.5  # high to low\n756.25, 729",
        "600,5;606,0\n729;756,25;\n;;\n",
        "600,5\t606\n729\t756,25",
        "  600.5   606\n7.29e2 756.25 LTE band",
        "600,5 606\n729 756,25",
        'Low (MHz),High (MHz),Note\n"600.5","606",TV\n729,756.25,"LTE, mostly"',
        'lo,hi\n"600,5",606\n729,"756,25"',
        "600.5-606 MHz\n729 MHz to 756.25 MHz",
        "2021-02-20 storm\n\t600.5, 606\n\t729,\t756.25",
        "sep=;\n600.5;606\n729;756.25",
        "600.5-606, 729-756.25",
        "600.5-606,729-756.25",
        "600,5-606;729-756,25",
        "600.5-606 729-756.25",
        "600.5-606 MHz TV, 729\u2013756.25 MHz LTE",
        "600.5 to 606 and 729 to 756.25",
        "600.5, 606, 729-756.25",
        "600.5,606,TV channels 35-36\n729,756.25,2021-02-20,2021-02",
        "List 2021-02\n600.5-606, 10-20 dB\n729,756.25,beams 1072-1075",
        "TV,600.5,606\n4G,729,756.25",
        "name,low,high\nTV 35,600.5,606\n,729,756.25",
        "TV;600,5;606\nLTE band;729;756,25",
        "TV 600.5 606\nLTE band 729 756.25",
        "TV: 600.5-606\nLTE 729-756.25",
        "name,range\nTV,600.5-606\nLTE,729-756.25",
        "CHIME 400-800 MHz\n600.5-606\nLTE 729-756.25",
        ",low,high\n0,600.5,606\n1,729,756.25",
        "id,name,low,high\n17,TV,600.5,606\n4,LTE,729,756.25",
        "1 600.5 606\n2 729 756.25",
        "1;600.5-606\n2;729-756.25",
    ],
)
def test_a_range_list_may_be_spelt_many_ways(typed, text):
    assert read_ranges(typed(text)) == RANGES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("400,410\n600,5,606,0", "line 2: a range is two"),
        ("400,410\n600.5", "line 2: a range is two"),
        ("400,5;410\n600,5", "line 2: a range is two"),
        ("400,410\nsix hundred,606", "line 2: 'six hundred' is not a number"),
        ("6O0,606\n700,710", "line 1: '6O0' is not a number"),
        ("NaN,606\n700,710", "line 1: 'NaN' is not a number"),
        ("400,410\n#VALUE!,606", "line 2: '#VALUE!' is not a number"),
        ("600..606", "line 1"),
        ("600,5,606\n700,5,710", "line 1: a range is two"),
        ("6O0,5,606", "line 1: a range is two"),
        ("name,low,high\nTV,about 600,606\nLTE,729,756", "line 2: "),
        ("5,9,12,40", "line 1: .*for channel numbers"),
        ("600.5,606,TV,690,700,LTE", "line 1: 690 to 700 may be a second range"),
        ("600.5-606 TV and LTE 690-700", "line 1: 690 to 700 may be a second range"),
        ("600.5-606, 690, 700", "line 1: 690 to 700 may be a second range"),
        ("600.5,606,729-756.25", "line 1: a range is two"),
        ("400,1e999", "line 1: '1e999' is not a number"),
        ("1,420;1,430", "line 1: 1,420 is ambiguous"),
        ("400,5;410\n1.420;1.430", "line 2: 1.420 is ambiguous"),
    ],
)
def test_an_unclear_range_is_refused_by_line(typed, text, cause):
    with pytest.raises(InputError, match=cause):
        read_ranges(typed(text))


@pytest.mark.parametrize(
    "text",
    [
        "Time (s);DM;Width_S\n1,5;300;2e-3\n12;1200,5;\n;;",
        "DM\tArrival\twidth s\tnote\n300\t1,500\t0,002\tbright, narrow\n1200,5\t12",
        "My bursts, by DM\n\ntime_s  dm  width_s\n1.5  300  .002\n# later\n12  1200.5",
        "# time_s dm width_s\n1.5 300 0.002\n12 1200.5",
        ',"time_s","dm","width_s"\n0,"1,5",300,"0,002"\n1,12,"1200,5",',
    ],
)
def test_a_table_may_be_spelt_many_ways(typed, text):
    assert read_bursts(typed(text)) == BURSTS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,300", "no header"),
        ("time_s,dm,width_ms\n1,2,3", "line 1: unknown column 'width_ms'; did you mean 'width_s'"),
        ("time_s,width_s\n1,2", "line 1: the column dm is missing"),
        ("time_s,dm,DM\n1,2,3", "line 1: the column dm is given twice"),
        ("time_s,dm\n\n1,5,300", "line 3: 3 values in 2 columns"),
        ("time_s,dm\n1,", "line 2: dm has no value"),
        ("time_s;dm\n1;13,000", "line 2: 13,000 is ambiguous"),
        ("time_s,dm\n1,nan", "line 2: 'nan' is not a number"),
    ],
)
def test_an_unclear_table_is_refused_by_line(typed, text, cause):
    with pytest.raises(InputError, match=cause):
        read_bursts(typed(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SIGMA: 1e-2", {"sigma": 0.01}),
        ("sigma: 3,5", {"sigma": 3.5}),
        ("[[600,5; 606], [1,2]]", [[600.5, 606], [1, 2]]),
        ("[010, no, TRUE, ~, '1', Path/To, 12:30]", [10, "no", True, None, "1", "Path/To", "12:30"]),
        ("a: &x {p: 1, q: 1}\nb: {<<: *x, q: 2}", {"a": {"p": 1, "q": 1}, "b": {"p": 1, "q": 2}}),
        ("a: !!python/object/apply:os.getcwd []", {"a": []}),
        ("set:\n\ta: 1\n    b: 2", {"set": {"a": 1, "b": 2}}),
        ("- a: 1\n\tb: 2", [{"a": 1, "b": 2}]),
        ("", None),
    ],
)
def test_yaml_means_what_people_mean(text, expected):
    assert parse_yaml(text, "config") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\nA: 2", "line 2: the key 'a' is given twice"),
        ("a: 1\nb: 1,024", "line 2: 1,024 is ambiguous"),
        ("a: 1\nb: [600,5, 606,0]", "line 2: the commas .* are ambiguous"),
        ("a: 1\n b: 2", "line 2: .*indentation"),
        ("a: caf\ufffd", "line 1: .*UTF-8"),
        ("a: 1\nb: \x07", "line 2: a control character"),
        ("a: &a [*a]", "limit"),
        ("[" * 5000, "limit"),
        ("k0: &k0 [x, x]\n" + "".join(f"k{n + 1}: &k{n + 1} [*k{n}, *k{n}]\n" for n in range(40)), "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_unclear_or_explosive_yaml_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_yaml(text, "config")


def test_a_skipped_title_is_announced_and_lines_keep_their_numbers(typed, caplog):
    document = load_yaml(typed("extends paper\n\nrounds: 8"))
    assert line_of(document, "rounds") == 3
    assert "line 1: 'extends paper' is taken as a title" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"\x01\x02\x00\x00", "not a text file"), (b'{"a": 1, "a": 2}', "twice"), (b"[" * 10**5, "too deeply")],
    ids=["binary", "repeated key", "deep"],
)
def test_bad_json_is_refused(typed, content, cause):
    with pytest.raises(InputError, match=cause):
        load_json(typed(content))


def test_a_huge_config_is_refused_unread(typed):
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load_yaml(typed("#" * 2**21))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps:\n- sigma: 1\n- sgima: 2", "c.yaml, line 3: unknown key 'sgima'; did you mean 'sigma'?"),
        ("steps:\n- sigma: -1", "c.yaml, line 2: steps.sigma: should be greater than 0, but is -1"),
        ("steps:\n- {}", "c.yaml, line 2: the key 'sigma' is missing; add it"),
        ("- 1", "c.yaml: should be 'key: value' lines, but is [1]"),
    ],
)
def test_validation_gives_one_line_with_the_place_and_the_remedy(text, message):
    with pytest.raises(InputError) as error:
        validate(Config, parse_yaml(text, "c.yaml"), "c.yaml")
    assert str(error.value) == message


@pytest.mark.parametrize(
    "text",
    [
        "2021-02-20T03:15:00",
        "2021-02-20 03:15",
        "2021-02-20t03:15z",
        "2021-02-19T19:15-08:00",
        "2021-02-20 03:15 UTC",
    ],
)
def test_iso_times_are_utc_unless_they_name_a_zone(text):
    assert parse_time(text) == datetime(2021, 2, 20, 3, 15, tzinfo=UTC)


def test_seconds_are_numbers_and_anything_else_is_refused():
    assert [parse_time(text) for text in ("12.5", " 12,5 ", "1.25e1", "12.5 s")] == [12.5] * 4
    for text in ("nan", "03:15", "20/02/2021", "2021-02-30", "1,200", ""):
        with pytest.raises(InputError):
            parse_time(text)


def test_a_clock_converts_to_each_scale_that_the_data_has():
    clock = Clock(1_613_779_200 * 10**9, 1000)
    assert (clock.iso(1.5), clock.mjd(43200), clock.fpga(2.56)) == (
        "2021-02-20T00:00:01.500000Z",
        59265.5,
        1001000,
    )
    assert clock.seconds(parse_time("2021-02-20T01:00:02+01:00")) == clock.seconds(2.0) == 2
    assert (Clock().iso(0), Clock().mjd(0), Clock().fpga(0)) == (None, None, None)
    with pytest.raises(InputError, match="no UTC"):
        Clock().seconds(parse_time("2021-02-20"))


def test_chosen_values_stay_as_they_were_typed(tmp_path):
    (tmp_path / "a.yaml").write_text("account: 00123\nqueue:\ncores: 010\ninner: {account: 1.10}\n")
    expected = {"account": "00123", "queue": None, "cores": 10, "inner": {"account": 1.1}}
    assert load_yaml(tmp_path / "a.yaml", as_text=("account", "queue")) == expected


def test_windows_1252_is_read_also_beside_utf8(typed):
    assert load_yaml(typed("a: Montréal\n".encode("cp1252") + "b: été".encode())) == {
        "a": "Montréal",
        "b": "été",
    }
    assert read_ranges(typed("600.5\u2013606\u00a0MHz".encode("cp1252"))) == RANGES[:1]


@pytest.mark.parametrize(
    "text",
    ["600.5-606 MHz", "606 to 600.5", "600,5-606", "600.5,606", "600.5 606", "[600.5, 606]", "600,5; 606"],
)
def test_a_range_on_a_flag(text):
    assert parse_ranges(text) == RANGES[:1]


@pytest.mark.parametrize("text", ["600", "600,5,606", "600-606 TV", "600-606 700", "1,420-1,430", "100:150"])
def test_an_unclear_range_on_a_flag(text):
    with pytest.raises(ValueError):
        parse_ranges(text)


def test_a_centre_and_a_width_get_a_warning(typed, caplog):
    assert read_ranges(typed("400,800\n0,500\n603,6")) == [(400, 800), (0, 500), (6, 603)]
    (record,) = caplog.records
    assert "line 3" in record.message and "write 600-606" in record.message


def test_a_heading_that_speaks_of_a_width_gets_a_warning(typed, caplog):
    read_ranges(typed("low,high,width\n600,606,narrow"))
    assert caplog.messages == []
    read_ranges(typed("freq bandwidth_mhz\n603 200"))
    assert "line 1: the heading speaks of a width" in caplog.text


def test_a_decimal_comma_where_a_list_belongs_gets_a_warning(caplog):
    search = validate(Search, parse_yaml("threshold: 7,5\nspectral_indices: 0,1", "s.yaml"), "s.yaml")
    assert (search.threshold, search.spectral_indices) == (7.5, (0.1,))
    (record,) = caplog.records
    assert "line 2: spectral_indices: 0,1 is read as the one number 0.1; write [0, 1]" in record.message


def test_text_that_looks_like_a_number_survives_being_written():
    value = {"a": ["5,9", "1e5", "7", 7, 1e-9, 2.5, "1:2"]}
    assert parse_yaml(inline_yaml(value), "written") == value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:3,7,100:150\n", ChannelList("0:3,7,100:150", "lowest", 0)),
        ("# bad\n-ignorechan 7,9", ChannelList("7,9", "lowest", 0)),
        (
            "# PRESTO channels, 0 is the lowest frequency, of 512 channels\n7,9",
            ChannelList("7,9", "lowest", 512),
        ),
        ("# presto channels of 64: channel 0 is the lowest frequency\n", ChannelList("", "lowest", 64)),
        ("-zap_chans 0 3 \\\n  -zap_chans 7 7", ChannelList("0:3,7:7", "highest", 0)),
        ("# Heimdall channels\n4\n10-12", ChannelList("4,10:12", "highest", 0)),
        ("# PRESTO channels 100:150, in MHz\n600,606", None),
        ("600,606 seen at 12:30", None),
    ],
)
def test_channel_lists_are_told_from_ranges(typed, text, expected):
    assert read_channel_list(typed(text)) == expected


@pytest.mark.parametrize(
    ("text", "cause"), [("1:2\n9:5", "line 2: .*backward"), ("-zap_chans 4", "line 1: '-zap_chans' is not a")]
)
def test_an_unclear_channel_list_is_refused(typed, text, cause):
    with pytest.raises(InputError, match=cause):
        read_channel_list(typed(text))
