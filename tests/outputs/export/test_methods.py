"""The methods paragraph and its references."""

import re

import numpy as np
from astropy.io import fits

import hisadask
from hisadask import Rotation


def test_the_paragraph_states_the_tables_own_numbers_and_every_citation_has_its_entry(result, tmp_path):
    gas = {"distance": "kinematic", "rotation": Rotation("reid-2019"), "t_spin": 35}
    hisadask.export(result, tmp_path, products=["catalog"], select={"min_p_real": 0.5}, gas=gas, progress=False)
    text = " ".join((tmp_path / "small_methods.tex").read_text().split())
    p_real = result.hisa.select(min_p_real=0.5).hisa.catalog()["p_real"]
    for words in (
        r"$1.00' \times 1.00'$",
        "channels of 0.824",
        f"hisadask {hisadask.__version__}",
        r"at least 70\,K",
        rf"(p\_real of at least 0.5) has {len(p_real)} features",
        f"of them ({100 * np.mean(1 - p_real):.1f}",
        r"$T_s$ of 35\,K",
    ):
        assert words in text
    network = result.hisa.summary["network"]
    assert network in (tmp_path / "small_catalog.mrt").read_text()
    assert fits.getheader(tmp_path / "small_catalog.fits", 1)["NETWORK"] == network
    entries = re.findall(r"@article\{(\w+),", (tmp_path / "small_references.bib").read_text())
    assert set(re.findall(r"\\citet\{(\w+)\}", text)) == set(entries) == {"Gibson2005", "Gibson2000", "Reid2019"}
