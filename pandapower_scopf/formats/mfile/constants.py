"""List MATPOWER's names for columns and codes, in the order in which its idx_* functions return them."""

from __future__ import annotations


def _number(names: str, first: int = 1) -> dict[str, int]:
    return {name: value for value, name in enumerate(names.split(), first)}


RETURNED_BY = {
    "idx_bus": _number("PQ PV REF NONE")
    | _number("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_gen": _number("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _number("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _number("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": _number("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _number("PF QF PT QT MU_SF MU_ST", 14)
    | _number("ANGMIN ANGMAX", 12)
    | _number("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _number("PW_LINEAR POLYNOMIAL") | _number("MODEL STARTUP SHUTDOWN NCOST COST"),
    "idx_ct": _number("CT_LABEL CT_PROB CT_TABLE")
    | _number("CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH")
    | _number("CT_ROW CT_COL CT_CHGTYPE", 4)
    | _number("CT_REP CT_REL CT_ADD")
    | _number("CT_NEWVAL", 7)
    | _number("CT_TLOAD CT_TAREALOAD", 7)
    | _number("CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P")
    | _number("CT_TGENCOST CT_TAREAGENCOST", 9)
    | {"CT_MODCOST_F": -1, "CT_MODCOST_X": -2},
}
CONSTANTS = {name: value for returned in RETURNED_BY.values() for name, value in returned.items()}
# idx_dcline returns these as one struct.
DCLINE_FIELDS = _number("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1")
