"""An untransposed line whose matrices and phasors both come from OpenDSS."""

import numpy as np
import opendssdirect

from linecal.simulate.untransposed import PhaseLine
from tests.support.phases import block

_KM = 100
_LOAD_KW = np.array([80e3, 60e3, 45e3])
# The conductors of Karaarslan and Yegin 2024, table 1: one above another, in feet.
_CIRCUIT = f"""
clear
set DefaultBaseFrequency=60
new circuit.test basekv=345 bus1=source mvasc3=6000 mvasc1=5000
new wiredata.wire rac=0.0786 runits=mi radius=0.75 radunits=in gmrac=0.0777 gmrunits=ft
new linegeometry.tower nconds=3 nphases=3
~ cond=1 wire=wire x=0 h=66 units=ft
~ cond=2 wire=wire x=0 h=84 units=ft
~ cond=3 wire=wire x=0 h=48 units=ft
new line.test bus1=source bus2=far geometry=tower length={_KM} units=km
new load.0 phases=1 bus1=far.1 kv=199.2 model=2
new load.1 phases=1 bus1=far.2 kv=199.2 model=2
new load.2 phases=1 bus1=far.3 kv=199.2 model=2
set tolerance=1e-10 maxiterations=100
"""


def untransposed_line(cases=40, seed=0):
    """The line, and its phasors as three unequal loads each vary by 30%."""
    dss = opendssdirect.NewContext()
    dss.Text.Commands(_CIRCUIT)
    random = np.random.default_rng(seed)
    frames = []
    for _ in range(cases):
        for phase, kw in enumerate(_LOAD_KW * random.uniform(0.7, 1.3, 3)):
            dss.Text.Command(f"edit load.{phase} kw={kw} pf={random.uniform(0.9, 0.98)}")
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        dss.Lines.Name("test")
        v, i = (
            np.array(each).view(complex) for each in (dss.CktElement.Voltages(), dss.CktElement.Currents())
        )
        frames.append(np.concatenate([v[:3], i[:3], v[3:], i[3:]]))
    r, x, nanofarads = (
        np.reshape(each, (3, 3)) * _KM
        for each in (dss.Lines.RMatrix(), dss.Lines.XMatrix(), dss.Lines.CMatrix())
    )
    return PhaseLine(r + 1j * x, 2 * np.pi * 60 * nanofarads / 1000), block(np.array(frames))
