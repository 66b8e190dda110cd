"""The classical variants against the paper's errors and two R packages. Part of mortality.py."""

import json

import numpy as np
import xarray as xr
from hmd import COUNTRIES, JUMP_OFF, by_country, country, on_protocol, variant

import bayesdemog as bd

SEXES = ("female", "male")
# Female and male, recomputed independently on the same release of the data.
RECOMPUTED = {
    "lee-carter": (0.448, 0.346),
    "lee-miller": (0.176, 0.176),
    "booth-maindonald-smith": (0.165, 0.158),
}
PEER_OPTIONS = {
    "dt": {"adjust": "deaths"},
    "e0": {"adjust": "e0", "a0": "coale-demeny"},
    "dxt": {"adjust": "age"},
    "none": {"adjust": "none"},
    "bms": {"adjust": "age", "start": "auto"},
}


def paper(folder, targets):
    data = {code: country(folder, code, 1900) for code in COUNTRIES}
    span = {"origins": JUMP_OFF, "horizon": 16}

    def averaged(measure):
        by_sex = {
            code: xr.concat([measure(code, sex, data[code].sel(sex=sex)) for sex in SEXES], "sex")
            for code in COUNTRIES
        }
        return on_protocol(by_country(by_sex)).mean("country")

    for name, published in RECOMPUTED.items():

        def error(code, sex, counts, name=name):
            model = variant(name, code, sex, uncertainty="none")
            scores = bd.backtest(model, counts, **span, draws=1, progress=False)
            return scores["rate"]["absolute_error"]

        for sex, value, target in zip(SEXES, averaged(error), published, strict=True):
            targets.add(f"{name}, {sex}: absolute error", value, target - 0.01, target + 0.01)

    print("\nAbsolute error less Lee-Carter's, by source")
    for name in list(RECOMPUTED)[1:]:

        def parts(code, sex, counts, name=name):
            models = (variant(one, code, sex) for one in ("lee-carter", name))
            return bd.evaluation.decompose(*models, counts, **span)

        print(name, averaged(parts).reset_coords(drop=True).to_dataframe().round(3), sep="\n")


def peers(folder, targets):
    rates, drifts, starts = zip(*_peer_differences(folder / "peers"), strict=True)
    targets.add(f"R packages, {len(rates)} fits: largest gap in a log rate", max(rates), high=1e-3)
    targets.add("R packages: largest gap in drift", max(drifts), high=1e-3)
    targets.add("R packages: largest gap in the chosen start year", max(starts), high=0)


def _peer_differences(folder):
    france = bd.read(folder / "france.csv.gz").sel(sex="female", year=slice(None, JUMP_OFF))
    france = bd.regroup_ages(france.fillna(0), range(91))
    for peer in json.loads((folder / "demography_lee_carter.json").read_text()).values():
        model = bd.ClassicalLeeCarter(**PEER_OPTIONS[peer["method"]])
        fit = model.fit(france.sel(year=slice(peer["offered_start"], None)))
        yield _differences(fit, peer, peer["start_year"])
    peer = json.loads((folder / "stmomo_lee_carter.json").read_text())
    males = bd.read(folder / "england_wales_males.csv")
    yield _differences(
        bd.ClassicalLeeCarter(estimator="poisson").fit(males), peer, peer["years"][0]
    )


def _differences(fit, peer, start):
    ours, shift = np.log(fit.fitted().values), abs(int(fit.params["start"]) - start)
    theirs = np.array(peer["ax"]) + np.outer(peer["kt"], peer["bx"])
    rates = np.inf if shift else np.abs(ours - theirs).max()
    return rates, abs(float(fit.params["drift"]) - peer["drift"]), shift
