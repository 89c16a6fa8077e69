"""Files as other people's programs write them."""

import io
import struct
import tarfile
from pathlib import Path

FOREIGN = Path(__file__).parents[1] / "iq" / "foreign"  # written by Octave 7.3 and GNU Radio 3.10 themselves


def write_wv(path, counts, rate_hz, tags=b""):
    data = counts.astype("<i2").tobytes()
    path.write_bytes(b"{TYPE: SMU-WV,0}%b{CLOCK: %r}{WAVEFORM-%d:#%b}" % (tags, rate_hz, len(data) + 1, data))
    return path


def write_bb(path, values, rate_hz, code=4):
    fields = struct.pack("<dIIdIBIII", rate_hz, 1, 1, 2.4e9, 0, code, 4, len(values), 1)
    path.write_bytes(b"BasebandVer1.0.0".ljust(20) + fields + values.tobytes())
    return path


def write_iq_tar(path, values, **fields):
    elements = "".join(f"<{key}>{value}</{key}>" for key, value in {**fields, "DataFilename": "a.data"}.items())
    xml = f"<RS_IQ_TAR_FileFormat>{elements}</RS_IQ_TAR_FileFormat>"
    with tarfile.open(path, "w") as archive:
        for name, data in (("a.xml", xml.encode()), ("a.data", values.tobytes())):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path
