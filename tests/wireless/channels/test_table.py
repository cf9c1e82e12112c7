"""Channels in CSV files, as NumPy, pandas, MATLAB and spreadsheets write them."""

import numpy as np
import pandas as pd
import pytest

from airfl_lightning.core.errors import InputError
from airfl_lightning.core.randomness import complex_normal
from airfl_lightning.wireless.channels import FromFile

R, K, N = 2, 11, 3
H = 1e-4 * complex_normal(np.random.default_rng(0), R, K, N)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "h.csv"


def assert_reads(expected, file, **options):
    model = FromFile(str(file), **options)
    draws = [model.draw(*expected.shape[1:], 0, r + 1).uplink for r in range(len(expected))]
    np.testing.assert_allclose(draws, expected, rtol=1e-12)


def text(form="{0:.17g}{1:+.17g}i", delimiter=",", matrix=H[0]):
    def cell(z):
        return form.format(z.real, z.imag, "+-"[int(z.imag < 0)], abs(z.imag))

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in matrix)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "  "])
@pytest.mark.parametrize(
    "form",
    [
        "{0:.17g}{1:+.17g}i",
        "({0:.17E}{1:+.17E}j)",
        "{0:.17g} {2} {3:.17g}i",
        "{0:.17g}+{1:.17g}j",
        "{0:.17g}{2}j{3:.17e}",
        '"{0:.17g}{1:+.17g}*I"',
    ],
)
def test_notations(file, form, delimiter):
    file.write_text(text(form, delimiter))
    assert_reads(H[:1], file)


@pytest.mark.parametrize(
    "content",
    [
        text().encode("utf-8-sig"),
        text(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
        text(delimiter=";").replace(".", ",").encode(),
        text().replace("-", "\N{MINUS SIGN}").encode(),
        text().replace("\n", ",\n,,,\n").encode(),
        f"Roof, 3 May,\ncarrier,3.5e9\n\nant 1,ant 2,ant 3\n{text()}# end\n".encode(),
        "".join(f"UE{k},{line}\n" for k, line in enumerate(text().split())).encode(),
    ],
    ids=["bom", "utf-16", "decimal comma", "minus sign", "padding", "title", "row names"],
)
def test_spreadsheets(file, content):
    file.write_bytes(content)
    assert_reads(H[:1], file)


@pytest.mark.parametrize("antennas", [1, N])
def test_what_numpy_and_pandas_write(file, antennas):
    link = H[:1, :, :antennas]
    np.savetxt(file, link[0], delimiter=",", header="3 antennas")
    assert_reads(link, file, axes="node,antenna")
    for index in (True, False):
        for header in (True, False)[: 2 - index]:
            pd.DataFrame(link[0]).to_csv(file, index=index, header=header)
            assert_reads(link, file, axes="node,antenna")
    pd.DataFrame(link[0]).rename_axis("user").to_csv(file)
    assert_reads(link, file)


def test_parts_in_columns_or_files_and_decibels(file):
    parts = {f"{p}(h{n})": getattr(H[0, :, n], p) for p in ("imag", "real") for n in range(N)}
    pd.DataFrame(parts).to_csv(file, index=False)
    assert_reads(H[:1], file)
    np.savetxt(file, H[0].real)
    np.savetxt(imag := file.with_name("imag.txt"), H[0].imag)
    assert_reads(H[:1], file, imag_path=str(imag))
    np.savetxt(file, 20 * np.log10(abs(H[0])), delimiter=",")
    assert_reads(abs(H[:1, :, 1:2]), file, units="db", axes="node,antenna[1]")


def test_units_and_notes_are_passed_over(file):
    file.write_text("device,analyser\nnode,re,note,im\n,V,,V\n2,3,moved,4\n1,1,ok,-2\n")
    assert_reads(np.array([[[1 - 2j], [3 + 4j]]]), file)


def test_index_columns_name_the_axes_in_any_order_of_rows(file):
    rows = [(n, k + 1, r, H[r, k, n].real, H[r, k, n].imag) for r, k, n in np.ndindex(H.shape)]
    frame = pd.DataFrame(rows, columns=["Antenna", "user_id", "round", "Re", "Im"])
    frame.sample(frac=1, random_state=0).to_csv(file)
    assert_reads(H, file)
    assert_reads(H[1:, :4], file, axes="antenna,node[:4],round[1]")
    with pytest.raises(InputError, match="it has 11 nodes, but `num_nodes` is 3"):
        FromFile(str(file)).check(N, K, 0, 1)
    with pytest.raises(InputError, match=r"contradicts.*antenna,node,round"):
        FromFile(str(file), axes="node,antenna,round")
    frame.rename(columns={"round": "ray"}).to_csv(file, index=False)
    assert_reads(H[:1] + H[1:], file)
    wide = [(r, f"phone {k}", *H[r, k]) for r, k in np.ndindex(R, K)]
    pd.DataFrame(wide, columns=["round", "node", "a", "b", "c"]).to_csv(file, index=False)
    assert_reads(H, file, variable="array")


@pytest.mark.parametrize(
    "names", ["re,im,snr_db", "hRe,hIm,time_s", "HReal,HImag,distance", "I,Q,phase", "h_r,h_i,x"]
)
def test_a_column_beside_the_parts_is_no_antenna(file, names):
    file.write_text(f"round,node,{names}\n1,0,2e-07,2.11e-05,1.2\n1,1,5e-05,-1e-4,3.6\n")
    assert_reads(np.array([[[2e-7 + 2.11e-5j], [5e-5 - 1e-4j]]]), file)
    real, imaginary, other = names.split(",")
    with pytest.raises(InputError, match=f"1 antennas.*{real}, {imaginary}, without {other}"):
        FromFile(str(file)).check(2, 3, 0, 1)


@pytest.mark.parametrize(
    ("names", "cells", "variable"),
    [
        ("h,snr_db", "1+2i,7", "h"),
        ("downlink,uplink", "3i,1+2i", "uplink"),
        ("ul_re,ul_im,dl_re,dl_im", "1,2,3,4", "ul"),
        ("re,im,path_loss_db", "1,2,80", "channel"),
    ],
)
def test_columns_of_several_kinds_need_the_variable(file, names, cells, variable):
    file.write_text(f"node,{names}\n0,{cells}\n")
    with pytest.raises(InputError, match=f"name the variable.*{names.split(',')[-1]}"):
        FromFile(str(file))
    assert_reads(np.array([[[1 + 2j]]]), file, variable=variable)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1+2i,oops\n3,4\n", "Line 1, column 2 holds 'oops'"),
        ("oops,1+2i\n3,4\n", "Line 1, column 1 holds 'oops'"),
        ("1,2i\n#N/A,4\n", "Line 2, column 1 holds '#N/A'"),
        ("1+2k,3\n4+5k,6\n", "Line 1, column 1"),
        ("1i,2,3\n4,,6\n", "Line 2, column 2 is empty"),
        ("1i,2,3\n4,5\n7,8,9\n", "Line 2 has 2 cells"),
        ("1 2,3\n4,5\n", "holds '1 2'"),
        ("Dear reader,\nno numbers here\n", "no CSV table"),
        ("node,h\n1,2i\n1,3i\n", "Lines 2 and 3 have the same node"),
        ("node,antenna,h\n1,1,2i\n1,2,3i\n2,1,4i\n", "no row for node 2, antenna 2"),
        ("node,user,h\n1,1,2i\n", "same axis"),
        ("node,antenna\n1,1\n", "no column of coefficients"),
        ("magnitude,phase (deg)\n0.5,30\n", "column phase"),
        ("(80.5),-70\n", r"holds '\(80.5\)'"),
        ("node,re,im\n1,2,\n2,3,\n", "header has 3 columns"),
        ("node,re,im\n1,2,NA\n", "holds 'NA'"),
        ("node,re\n1,2\n", "columns re are named as real or imaginary parts"),
        ("node,re_0,im_0,re_1\n1,2,3,4\n", "re_0, im_0, re_1 .* do not pair up"),
        ("1,200\t3\n4\t5\n", "'1,200' is ambiguous"),
        ("re,im\n1,2i\n", "but hold i or j"),
    ],
)
def test_faults_are_named(file, content, message):
    file.write_text(content)
    with pytest.raises(InputError, match=f"`path` .*h.csv cannot be read.*{message}"):
        FromFile(str(file))
