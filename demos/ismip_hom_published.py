"""Surface speeds of the full-Stokes models in the ISMIP-HOM benchmark, in m/a.

They summarise the supplement (CC BY 3.0) of Pattyn et al., The Cryosphere 2, 95 (2008). A and C
take all full-Stokes models. B and D take oga1, cma1 and mmr1, which agree closely. For C at 160 km
the models agree on no value.
"""

from typing import NamedTuple


class Spread(NamedTuple):
    """One quantity over the models."""

    low: float
    median: float
    high: float


#: By experiment and length in km: the largest and the least horizontal speed on the surface.
SPEEDS = {
    "A": {
        5: (Spread(14.584, 14.709, 14.997), Spread(13.533, 13.867, 13.988)),
        10: (Spread(23.486, 24.502, 24.691), Spread(13.062, 13.268, 13.453)),
        20: (Spread(37.244, 40.342, 40.697), Spread(5.3205, 5.5673, 5.8073)),
        40: (Spread(58.913, 64.815, 66.168), Spread(2.398, 2.5059, 2.7183)),
        80: (Spread(78.129, 88.582, 90.646), Spread(1.7531, 1.7893, 1.8697)),
        160: (Spread(87.511, 104.58, 108.8), Spread(1.4011, 1.5779, 1.7143)),
    },
    "B": {
        5: (Spread(11.69, 11.691, 11.698), Spread(10.216, 10.217, 10.218)),
        10: (Spread(22.443, 22.444, 22.446), Spread(12.184, 12.184, 12.195)),
        20: (Spread(46.392, 46.405, 46.407), Spread(4.7735, 4.7743, 4.783)),
        40: (Spread(73.378, 73.416, 73.419), Spread(2.2737, 2.2741, 2.2799)),
        80: (Spread(94.726, 94.778, 94.783), Spread(1.7198, 1.7201, 1.7251)),
        160: (Spread(107.89, 107.96, 107.97), Spread(1.5626, 1.5629, 1.5678)),
    },
    "C": {
        5: (Spread(15.988, 15.999, 15.999), Spread(15.973, 15.982, 15.983)),
        10: (Spread(16.377, 16.406, 17.163), Spread(15.942, 15.949, 15.96)),
        20: (Spread(18.742, 18.89, 20.322), Spread(14.281, 14.594, 14.621)),
        40: (Spread(28.16, 28.909, 31.227), Spread(11.531, 11.754, 11.871)),
        80: (Spread(56.577, 60.825, 62.642), Spread(9.4985, 9.7068, 9.7886)),
    },
    "D": {
        5: (Spread(16.361, 16.362, 16.362), Spread(16.292, 16.293, 16.293)),
        10: (Spread(16.894, 16.896, 16.896), Spread(16.478, 16.479, 16.479)),
        20: (Spread(20.925, 20.927, 20.931), Spread(15.369, 15.369, 15.377)),
        40: (Spread(40.948, 40.953, 40.956), Spread(12.048, 12.048, 12.048)),
        80: (Spread(96.857, 96.891, 96.906), Spread(9.6046, 9.6047, 9.6052)),
        160: (Spread(237.44, 237.65, 237.74), Spread(8.6162, 8.6163, 8.6169)),
    },
}
