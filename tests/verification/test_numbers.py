import pytest

from pyomo_nn.verification.numbers import read_numbers


@pytest.fixture
def read(tmp_path):
    def call(content, count, encoding="utf-8"):
        (tmp_path / "x.csv").write_bytes(content.encode(encoding))
        return read_numbers(tmp_path / "x.csv", count).tolist()

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "content",
    [
        "0.5, -1250.25 # a comment; with a semicolon\n3",
        "0,5;-1250,25;3\r\n",
        "0.5;-1250.25;3;\n;;;\n",
        "0,5\t-1250,25\t3",
        "0,5\n-1250,25\n3\n",
        "0,5 -1250,25 3",
        '"0.5","-1250.25","3"',
        '"0,5","-1250,25",3',
        '0.5,"-1,250.25",3',
        "5,00E-01;-1.250,25;3",
        "0,500;−1\u202f250,25;3,000",
        "sep=;\nfeed, t/h;Δp;x 3\n0,5;-1250,25;3",
        "A run; the first\n\na,b,c\n0.5,-1250.25,3",
        "value\n0,5\n-1250,25\n3",
        ";;\n;0,5\n;-1250,25\n;3",
        "0,1,2\n0.5,-1250.25,3",
        ",0,1,2\n0,0.5,-1250.25,3",
        '"","x"\n"1",0.5\n"2",-1250.25\n"3",3',
    ],
)
def test_numbers_as_spreadsheets_save_them(read, content, encoding):
    assert read(content, 3, encoding) == [0.5, -1250.25, 3]


def test_commas_separate_whenever_that_gives_the_network_its_inputs(read):
    assert read("1,5\n2,25", 4) == [1, 5, 2, 25]
    assert read("1,5\n2,25", 2) == [1.5, 2.25]
    assert read("1,234", 2) == [1, 234]
    assert read("a,b\n1.234,2", 2) == [1.234, 2]


def test_other_numbers_tell_what_marks_thousands(read):
    assert read("12.000;1.250,5;0,125;3,125", 4) == [12000, 1250.5, 0.125, 3.125]
    assert read('"12,000","1,000,000",1.125', 3) == [12000, 1e6, 1.125]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,5;1.O", "line 2, column 2: '1.O' is not a number"),
        ("1.5,#DIV/0!", "line 1, column 2: '#DIV/0!' is not a number"),
        ("1.5\nnan", "line 2, column 1: 'nan' is not a number"),
        ("12%;3", "line 1, column 1: '12%' is not a number"),
        ("1;;2", "line 1, column 2: '' is an empty cell"),
        ("1,234;2", "column 1: '1,234' is ambiguous; write 1,2340 if"),
        ("1.234;2", "column 1: '1.234' is ambiguous"),
        ("1.234;0,5", "column 1: '1.234' is ambiguous"),
        ("1,234\n2", "line 1, column 1: '1,234' is ambiguous"),
        ('"1,234",0.5', "column 1: '1,234' is ambiguous"),
        ("0.5;0,5", "'0.5' has a decimal point, but line 1, column 2: '0,5' has a decimal comma"),
        ("1.000.000;0.5", "'0.5' is ambiguous, as '.' also marks thousands"),
        ("1.O\n2", "1 numbers below the header '1.O' on line 1, and the network takes 2"),
        ("1;2;3", "3 numbers, and the network takes 2"),
        ("", "0 numbers"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, 2)
