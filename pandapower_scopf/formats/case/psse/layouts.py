"""List the sections of a RAW file and the fields that are read from them, by revision."""

from __future__ import annotations

REVISIONS = range(30, 36)
N_SHUNT_BLOCKS = 8


def list_sections(revision: int) -> list[str]:
    """Return the sections of this revision, in the order of the file."""
    first_revision = {"fixed shunt": 31, "switching device": 34, "GNE device": 32, "induction machine": 33}
    order = ["bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"]
    order += ["two-terminal DC line", "VSC DC line", "impedance correction table", "multi-terminal DC line"]
    order += ["multi-section line", "zone", "inter-area transfer", "owner", "FACTS device"]
    order.insert(order.index("VSC DC line") + 1 if revision == 30 else len(order), "switched shunt")
    return [name for name in [*order, "GNE device", "induction machine"] if revision >= first_revision.get(name, 0)]


def list_layouts(revision: int) -> dict[str, str]:
    """Return each record's fields, in the notation of `RecordList`. A default of nan, or a WINDV of 0, depends on
    others.
    """

    def since(first: int, fields: str) -> str:
        return fields if revision >= first else ""

    rates = "RATEA=0 RATEB=0 RATEC=0" + since(34, " _" * 9)
    voltage_limits = "NVHI=1.1 NVLO=0.9 EVHI=1.1 EVLO=0.9"
    if revision > 30:
        bus = f"AREA=1 ZONE=1 OWNER=1 VM=1 VA=0 {voltage_limits} | GL=0 BL=0"
    else:
        bus = f"GL=0 BL=0 AREA=1 ZONE=1 VM=1 VA=0 OWNER=1 | {voltage_limits}"
    block = "S{0}=1 N{0}=0 B{0}=0" if revision >= 35 else "N{0}=0 B{0}=0"
    blocks = " ".join(block.format(count) for count in range(N_SHUNT_BLOCKS))
    all_blocks_on = " ".join(f"S{count}=1" for count in range(N_SHUNT_BLOCKS))
    if revision >= 35:
        switched_shunt = f"I ID=1 MODSW=1 _ STAT=1 _ _ _ _ _ _ BINIT=0 {blocks}"
    elif revision >= 32:
        switched_shunt = f"I MODSW=1 _ STAT=1 _ _ _ _ _ BINIT=0 {blocks} | ID=1 {all_blocks_on}"
    else:
        switched_shunt = f"I MODSW=1 _ _ _ _ _ BINIT=0 {blocks} | ID=1 STAT=1 {all_blocks_on}"
    return {
        "bus": f"I NAME= BASKV=0 IDE=1 {bus}",
        "load": "I ID=1 STAT=1 _ _ PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 "
        + ("_ _ _" if revision >= 34 else "|")
        + " DGENP=0 DGENQ=0 DGENF=0",
        "fixed shunt": "I ID=1 STAT=1 GL=0 BL=0",
        "generator": f"I ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0 {since(35, '_')} MBASE=0 _ _ _ _ _ STAT=1 _ "
        f"PT=9999 PB=-9999 {since(35, '_')} {'_ ' * 8} WMOD=0 WPF=1",
        "branch": f"I J ID=1 R=0 X B=0 {since(34, 'NAME=')} {rates} GI=0 BI=0 GJ=0 BJ=0 STAT=1"
        + ("" if revision >= 34 else " | NAME="),
        "switching device": f"I J ID=1 X=0.0001 {rates} STAT=1 _ _ _ NAME= | R=0 B=0 GI=0 BI=0 GJ=0 BJ=0",
        "transformer": f"I J K=0 ID=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 _ NAME= STAT=1 {'_ ' * 9}"
        + ("ZCOD=0" if revision >= 34 else "| ZCOD=0"),
        "transformer impedance": "R1=0 X1 SBASE1=nan R2=0 X2=nan SBASE2=nan R3=0 X3=nan SBASE3=nan",
        "winding": f"WINDV=0 NOMV=0 ANG=0 {rates} COD=0 _ {since(35, '_')} RMA=nan RMI=nan _ _ NTP=33 TAB=0",
        "area": "I ISW=0 PDES=0 _ NAME=",
        "two-terminal DC line": "NAME MDC=0 RDC SETVL VSCHD _ RCOMP=0",
        "converter": f"I NB ANMX ANMN RC XC EBAS TR=1 TAP=1 TMX=1.5 TMN=0.51 _ _ {since(35, '_')} _ _ _ XCAP=0",
        "VSC DC line": "NAME MDC=1 RDC",
        "VSC converter": "I TYPE MODE=1 DCSET ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 _ _ _ MAXQ=9999 MINQ=-9999 REMOT=0",
        "multi-terminal DC line": "NAME _ _ _ MDC=0",
        "multi-section line": "I J",
        "zone": "I NAME=",
        "inter-area transfer": "I J",
        "owner": "I",
        "FACTS device": f"NAME I J=0 MODE=1 _ _ VSET=1 SHMX=9999 {'_ ' * 11} REMOT=0",
        "switched shunt": switched_shunt,
        "GNE device": "STAT=1",
        "induction machine": "I ID=1 STAT=1",
    }
