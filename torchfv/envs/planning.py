"""The network planning task of Frank, Mannor and Precup (2008), section 8.2. Money is in $1,000."""

import numpy as np
import torch
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist, squareform

from torchfv.arrays import Floats
from torchfv.errors import check_integer, check_number

CITIES = {
    # Latitude, longitude, and a rounded metropolitan population in millions.
    "New York": (40.71, -74.01, 19.0),
    "Los Angeles": (34.05, -118.24, 13.0),
    "Chicago": (41.88, -87.63, 9.5),
    "Dallas": (32.78, -96.80, 6.0),
    "Toronto": (43.65, -79.38, 5.5),
    "Miami": (25.76, -80.19, 5.5),
    "Atlanta": (33.75, -84.39, 5.0),
    "Montreal": (45.50, -73.57, 3.5),
    "Seattle": (47.61, -122.33, 3.5),
    "Denver": (39.74, -104.99, 2.5),
}
PAIRS = len(CITIES) * (len(CITIES) - 1) // 2
LINKS = len(CITIES) - 1
EARTH_MILES = 3959.0
DAYS = 365
DEMAND_RANGE = (3.0, 60.0)  # GB/s between a pair of cities
FIBRE_CAPACITY = 25.0  # GB/s
FIBRE_COST = 30.0  # a mile
REVENUE = 1.0  # a day, for each GB/s and mile
HOURLY_PENALTY = 200.0  # for each GB/s and mile that is cut off
OUTAGE_HOURS, OUTAGE_DEVIATION = 12.0, 2.0
UPGRADE_AT = 0.9
UTILISATION_BINS = np.array([0.0, 0.6, 0.9])


class NetworkPlanning:
    """Ten cities joined by a shortest tree, whose links get another fibre when they are 90% full.

    A step is a day, and the rare event is that at least one link fails. A state holds the demand of the 45
    pairs of cities in GB/s, the fibres of the 9 links, and the hours for which each link is down that day.
    """

    def __init__(self, failure_probability: float, growth: float, years: int, discount: float) -> None:
        self.failure_probability = check_number("failure_probability", failure_probability, 0, 1, strict=True)
        self.growth = check_number("growth", growth, 0, 0.1)
        self.episode_length = DAYS * check_integer("years", years, 1, 100)
        self.discount = check_number("discount", discount, 0, 1, strict=True)
        self.miles = _miles()
        """`[pair]`: the distance between the cities."""
        self.links, self.routes = _tree(self.miles)
        """`[link]`: the pair that each link joins; `[pair, link]`: 1 where the pair's traffic uses it."""
        self._failed_by = -np.expm1(np.log1p(-self.failure_probability) * np.arange(1, LINKS + 1))
        self._unbuilt = np.zeros((6, PAIRS))
        self._unbuilt[0, self.links] = self._unbuilt[2] = 1
        self._unbuilt[2, self.links] = 0

    def initial_state(self) -> torch.Tensor:
        """The tree as first built, with the fewest fibres that keep each link under 90%."""
        population = np.array([city[2] for city in CITIES.values()])
        gravity = squareform(np.outer(population, population), checks=False)
        demand = np.interp(gravity, (gravity.min(), gravity.max()), DEMAND_RANGE)
        return torch.from_numpy(np.concatenate([demand, self._fibres_needed(demand), np.zeros(LINKS)]))

    def rare_probability(self, states: torch.Tensor) -> torch.Tensor:
        return states.new_full((len(states),), self._failed_by[-1])

    def step(
        self, states: torch.Tensor, rare: torch.Tensor, generator: torch.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        following = states.numpy().copy()
        demand, fibres, outage = _parts(following)
        added = np.maximum(self._fibres_needed(demand) - fibres, 0)
        fibres += added
        # One pair a day grows, by a random amount that comes to `growth` a year on average.
        pair, amount = torch.rand(2, len(demand), generator=generator, dtype=torch.float64).numpy()
        mean = PAIRS * ((1 + self.growth) ** (1 / DAYS) - 1)
        demand[np.arange(len(demand)), (pair * PAIRS).astype(int)] *= 1 + 2 * mean * amount
        rewards = REVENUE * (demand @ self.miles) - FIBRE_COST * (added @ self.miles[self.links])
        outage[:] = 0
        if len(hit := rare.numpy().nonzero()[0]):
            outage[hit] = self._outages(len(hit), generator)
            hours_cut = (outage[hit, None, :] * self.routes).max(2)
            rewards[hit] -= (HOURLY_PENALTY + REVENUE / 24) * ((demand[hit] * hours_cut) @ self.miles)
        return torch.from_numpy(following), torch.from_numpy(rewards)

    def features(self, states: torch.Tensor) -> torch.Tensor:
        """Six indicators for each of the 45 possible links: built, failing, and four bins of utilisation."""
        demand, fibres, outage = _parts(states.numpy())
        utilisation = (demand @ self.routes) / (FIBRE_CAPACITY * fibres) * (outage == 0)
        features = np.tile(self._unbuilt, (len(demand), 1, 1))
        features[:, 1, self.links] = outage > 0
        features[
            np.arange(len(demand))[:, None], 2 + UTILISATION_BINS.searchsorted(utilisation), self.links
        ] = 1
        return torch.from_numpy(features.reshape(len(demand), -1))

    def _fibres_needed(self, demand: Floats) -> Floats:
        return np.floor(demand @ self.routes / (UPGRADE_AT * FIBRE_CAPACITY)) + 1

    def _outages(self, count: int, generator: torch.Generator) -> Floats:
        """`[count, link]`: hours down, given that some link fails. Draws the first to fail, then the rest."""
        uniform = torch.rand(count, LINKS + 1, generator=generator, dtype=torch.float64).numpy()
        normal = torch.randn(count, LINKS, generator=generator, dtype=torch.float64).numpy()
        past_first = np.arange(LINKS) - self._failed_by.searchsorted(uniform[:, :1] * self._failed_by[-1])
        failed = (past_first == 0) | ((past_first > 0) & (uniform[:, 1:] < self.failure_probability))
        return failed * np.clip(OUTAGE_HOURS + OUTAGE_DEVIATION * normal, 0, 24)


def network_planning(
    failure_probability: float = 1 / 1460, growth: float = 0.03, years: int = 10, discount: float = 0.95
) -> NetworkPlanning:
    """The fibre network of Frank, Mannor and Precup (2008), section 8.2.

    Args:
        failure_probability: the chance that a link fails on a given day.
        growth: of the demand, in a year.
        years: the length of an episode.
        discount: for each day.
    """
    return NetworkPlanning(failure_probability, growth, years, discount)


def _parts(states: Floats) -> tuple[Floats, Floats, Floats]:
    return states[:, :PAIRS], states[:, PAIRS:-LINKS], states[:, -LINKS:]


def _miles() -> Floats:
    latitude, longitude = np.radians([city[:2] for city in CITIES.values()]).T
    points = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    return 2 * EARTH_MILES * np.arcsin(pdist(np.transpose(points)) / 2)


def _tree(miles: Floats) -> tuple[np.ndarray, Floats]:
    """Return the pairs that the shortest tree joins, and which pairs each of its links separates."""
    tree = csgraph.minimum_spanning_tree(squareform(miles)).toarray()
    built = squareform(tree + tree.T) > 0
    routes = []
    for link in built.nonzero()[0]:
        sides = csgraph.connected_components(squareform(built & (np.arange(PAIRS) != link)))[1]
        routes.append(pdist(sides[:, None]) > 0)
    return built.nonzero()[0], np.array(routes, dtype=float).T
