"""The `synchrophasor` package, as an independent peer.

`python -m tests.support.synchrophasor_peer PORT` runs its PMU server, sending the standard's example.
"""

import collections
import collections.abc
import sys
import time

collections.Sequence = collections.abc.Sequence  # it predates Python 3.10

from synchrophasor.frame import CommonFrame  # noqa: E402
from synchrophasor.pmu import Pmu  # noqa: E402

decode = CommonFrame.convert2frame


def serve(port):
    pmu = Pmu(ip="127.0.0.1", port=port)
    pmu.set_configuration()
    pmu.set_header()
    pmu.run()
    print("ready", flush=True)
    for _ in range(120 * 30):
        pmu.send(pmu.ieee_data_sample)
        time.sleep(1 / 30)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
