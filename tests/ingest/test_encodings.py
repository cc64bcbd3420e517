"""A legacy encoding is read rightly and named, or refused. It is never garbled in silence."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmfm.ingest.formats.encodings import detected

NAMES = {
    "cp949": "서울역 강남 홍대입구 시청 여의도 잠실 신촌 부산 대전 사당 건대입구 종로3가",
    "gbk": "人民广场 北京南站 西湖文化广场 火车东站 武林门 龙翔桥 天安门 中关村 上海 徐家汇",
    "cp932": "東京 新宿 渋谷 品川 さいたま新都心 みなとみらい テレポート 横浜 池袋 秋葉原",
    "big5": "台北車站 西門 忠孝復興 市政府 淡水 板橋 動物園 南港展覽館",
    "euc_jp": "東京 新宿 渋谷 品川 さいたま新都心 みなとみらい テレポート 横浜",
    "cp1251": "Парк Вокзал Арбатская Сокольники Университет Киевская Площадь Аэропорт",
    "koi8_r": "Парк Вокзал Арбатская Сокольники Университет Киевская Площадь Аэропорт",
    "cp1253": "Σύνταγμα Ομόνοια Πειραιάς Μοναστηράκι Ακρόπολη Κηφισιά",
    "cp1255": "ירושלים חיפה נתניה הרצליה אשדוד רחובות",
    "cp1256": "القاهرة الجيزة الرياض رمسيس المعادي حلوان",
}


@pytest.mark.parametrize("codec", NAMES)
@given(st.data())
def test_any_few_names_are_right_or_in_doubt(tmp_path, codec, data):
    names = data.draw(st.lists(st.sampled_from(NAMES[codec].split()), min_size=2, unique=True))
    text = "".join(f"2024-01-01,{name},{name}\n" for name in names)
    (path := tmp_path / "t.csv").write_bytes(text.encode(codec))
    decoding = detected(path, "t.csv")
    assert decoding.error_if_needed or path.read_text(decoding.codec, decoding.errors) == text


@pytest.mark.parametrize("codec", ["cp949", "cp932"])
def test_a_clear_case_is_read_and_named(ingest, cli, codec):
    names = NAMES[codec].split()
    rows = "".join(f"2024-01-01,{name},{name}\n" for name in names)
    Path("t.csv").write_bytes(f"when,from,to\n{rows}".encode(codec))
    result = ingest()
    assert set(result.series.origins) == set(names) and f"read as {codec}" in result.err
    assert f"read as {codec}" in cli("init", "t.csv").out


def test_an_unclear_case_is_refused_only_if_it_matters(ingest):
    Path("t.csv").write_bytes("when,from,to,note\n2024-01-01,a,b,Парк\n".encode("cp1251"))
    assert ingest().series.values.sum() == 1
    Path("t.csv").write_bytes("when,from,to\n2024-01-01,a,Парк\n".encode("cp1251"))
    assert "set encoding" in (error := ingest(status=2).err) and "cp1251 gives 'Парк'" in error
