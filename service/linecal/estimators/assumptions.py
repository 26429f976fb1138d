"""What the estimators believe of the world before they see its data. Each belief stands here once.

"Seen" figures were computed from recordings by the Brazilian operator ONS. "Assumed" ones are
plausible, and have no source.
"""

IDLE_A = 10.0
"""Amperes. A CT on an open line reads less than this, at no steady angle to the voltage. Seen."""

NO_CURRENT_A = 0.5
"""Amperes. Under this, a current is nothing but a converter's last bit. Seen."""

LOSS_OVER_CHARGING = 0.01
"""One sigma of a line's G, over its B: next to none when dry, some percent in rain. Assumed."""

MOST_LOSS_OVER_CHARGING = 0.06
"""The most that it comes to, in heavy rain. Assumed."""

DRY_LOSS = 0.001
"""One sigma in dry weather: about 1 kW a kilometre at 500 kV. Assumed."""

DRY_LOSS_SWING = 0.2
"""Of that, from hour to hour with the humidity. Assumed."""

LIVE_VOLTAGE_PU = 0.4
"""Of nominal. What neighbours induce on an open line stays under this. Assumed; 2% was seen."""

VOLTAGE_SPREAD_PU = 0.05
"""One sigma of a live voltage about nominal: grids run within about 10% of it. Assumed."""

DEAD_VOLTAGE_PU = 0.05
"""Of nominal. A VT with a blown fuse reads less than this. Assumed; 0.03% was seen."""

# Conductors

R_PER_KELVIN = 0.00403
"""The rise of R, over R at 20 °C. Hard-drawn aluminium, IEC 60889."""

TEMPERATURE_SHARED_K = 15.0
TEMPERATURE_OWN_K = 10.0
"""One sigma of a conductor's temperature: the part that all lines share, and a line's own. Assumed."""

TEMPERATURE_OWN_WEATHER_K = 5.0
"""The part of a line's own that passes with the days; the rest is its usual load. Assumed."""

TEMPERATURE_SWING_K = 7.0
"""One sigma of an hour's temperature about the mean of its weeks. IEEE 738 on NREL's weather."""

NAMEPLATE_C = (20.0, 75.0)
"""The temperatures at which registers state R."""

WARMING_K_PER_HOUR = 2.5
"""One sigma of a conductor's steady warming with the weather. Assumed."""

THERMAL_LAG_S = 480.0
"""The time constant with which a conductor follows its load: 5 to 15 minutes by IEEE 738."""

HEATING_K_PER_KA2 = 1000.0
"""Times (R/X)², the rise at 1 kA in a light wind: about 24 K for one Drake conductor and 3 K for a
bundle of four, by IEEE 738's heat balance."""

USUAL_WIND_MS = 2.5
SUN_K_PER_WM2 = 0.005
"""The light wind for which the heating is stated, and the sun's heating in it. IEEE 738's heat balance."""

AIR_OFFSET_K = 1.5
TEMPERATURE_WANDER_K = 2.0
"""One sigma of how a conductor differs from what one station's weather gives: for good, and in an hour.
Assumed."""

DETERMINED_K = 5.0
"""A temperature that is known less well says no more than the weather does."""

CONDUCTOR_C = (-25.0, 90.0)
"""The coldest and the hottest that a conductor in service is. Assumed."""

USUAL_R_OVER_X = 0.1
"""Of a transmission line, where nothing else is known."""

USUAL_Z0, USUAL_B0 = 3.0, 0.6
"""An overhead line's zero sequence over its positive. Assumed."""

# Other equipment

OUT_ODDS = 0.3
"""That a declared capacitor or reactor is out, against in. They are out for hours at a time. Assumed."""

NEUTRAL_REACTOR = 0.3
"""The share of a shunt reactor that one in its neutral may take off the zero sequence. Assumed."""

UNDECLARED_REACTOR = 0.5
"""One sigma, over the line's B. Three in four long lines have reactors, of 32 to 82%. Seen."""

UNDECLARED_CAPACITOR = 0.5
"""One sigma, over the line's X. Series capacitors are of 25 to 70%. Assumed."""

B_BY_CAPACITOR = 0.03
"""One sigma of what a series capacitor does to the equivalent pi's B: about Xc B / 2, at the end of a long
line."""

ACROSS_A_CAPACITOR = 0.04 + 0.087j
"""One sigma of the voltage across one, in ratio and in radians. 1.6 to 9° was seen."""

COUPLING = 0.04
"""One sigma of the positive-sequence coupling to a circuit on the same towers, over X. Carson's equations."""

MAGNETISING = 0.003
"""One sigma of a transformer's shunt current, over its load. Assumed."""

TRANSFORMER_R_OVER_X = 0.03
"""One sigma, where its R is given as 0. Assumed."""

X_BY_SETTING = 0.03
"""One sigma of what a few taps, or a reactor, do to the X between a branch's ends. Assumed."""

USUAL_TAP_STEP = 0.01
"""Of the ratio. simbench's transformers have 1 to 1.5%."""

# Instruments

VT_WANDER = 5e-5
"""The rms difference between two healthy VTs from hour to hour, in ratio and in radians. Seen in ratio,
over four months of two CVT sets (Bao's CVT-anomaly-detection data)."""

VT_DAILY_SWING, VT_WANDER_OVER_DAYS = 7.5e-5, 1e-4
"""The same over a day, and between an hour and the mean of its weeks. Swings of 0.006 to 0.014% a day were
seen."""

VT_SHARED = 3e-4
"""One sigma of the error that all VTs share as they follow the air: 10 to 50 ppm a kelvin. Assumed."""

NODE_MARGIN, LEAST_NODE_RAD = 1.4, 0.005
"""Two VTs are not at one node if their angles differ by this many times the sum of their limits, and by
this much. Real VTs are often a little outside their class; across series capacitors 1.6 to 9° was seen."""

LEAST_VT_STEP = 4e-4
LEAST_VT_DRIFT = 6e-4
"""Of the positive sequence: what no healthy pair of VTs does within an hour, and within weeks. A healthy
pair swings by up to 0.014% a day and moves by 0.04% in 17 months; one phase of a sick VT moves by 0.2%
or more. Seen."""

USUAL_VT_MOVE = 1e-3
"""One sigma of a sick VT's move, in the positive sequence: a third of what one phase drifted by. Seen."""

CT_WANDER = 1e-4
"""The rms change of a CT's error from hour to hour at one load. Assumed."""

CT_DAILY_SWING = 5e-5
"""The part of that which comes round with the air each day. Assumed."""

LEAST_CT_STEP = 3e-3
"""Less than this may be the CT's curve at a new load. Assumed."""

CT_LEVELS_OFF_A = 15.0
"""Amperes: about 1% of a CT's rating, under which its error grows no more. Assumed. Stored summaries
depend on it."""

USUAL_CT_LOAD = 0.2
"""Of its rating: where a CT runs, and IEC 61869-2's second test point. Lines run at 2 to 50%. Assumed."""

CT_SLOPE = (0.25 + 0.12j, 0.12 + 0.06j)
CT_BEND = (0.08 + 0.03j, 0.05 + 0.02j)
"""One sigma of a CT's error by the logarithm of its current, and by the square of that, over its class's
limit: the part that all CTs share, then each one's own. The real part is the ratio's, and the
imaginary part the angle's. A testing guide's class 0.2 example has 0.36 + 0.14j and 0.13 + 0.01j."""

CT_SHARED = 0.35 + 0.2j
CT_SHARED_BY_SLOPE = -1.7 - 2.3j
"""The error that all CTs share at their rated current: one sigma over the limit, and its mean over the
shared slope. Both come of the magnetising current, so they have one cause; the example has −2.2 − 3j,
and a turns correction takes some of that away."""

WIDEST_CT_CURVE = 0.01 + 0.0175j
"""The limit beyond which a CT's curve grows no more: class 5P's. Wider limits are for constant errors."""

DRIFT_PER_HOUR = 5e-5
"""One sigma of the drift between two ends, in ratio and in radians. A ramp of the load hides it. Assumed."""

FACTOR_PER_DETUNING = 0.02
"""One sigma of the difference between two instruments' changes with the relative frequency. Seen."""

ODD_FACTOR_PER_DETUNING = 0.4
"""The same for the rare VT that is far worse: one clean pair shows 0.35% and 26′ a hertz. Seen."""

RESOLUTION = 1e-7
"""Of a phasor: the least noise that it can have. C37.118's finest format is a 32-bit float."""

UNKNOWN_NOISE = 1e-3
"""Of a phasor: what stands in for its noise where there are too few frames to tell. Assumed."""

STRAY_VT = 0.015 + 0.005j
STRAY_CT = 0.007 + 0.007j
"""One sigma of how far the instruments at a line's two ends are apart whatever their class: in ratio, and
in radians. Healthy VTs 3.5% apart were seen."""

UNTRANSPOSED = 0.1
"""How far one phase's drop or charging current is from the others' on a line that is not transposed.
Carson's equations."""


def widest_node_angle(limits: complex) -> float:
    """In radians, between two VTs of one node whose class limits add up to `limits`."""
    return max(NODE_MARGIN * limits.imag, LEAST_NODE_RAD)
