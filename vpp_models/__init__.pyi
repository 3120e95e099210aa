from .assets.base import NamedAsset, Outage, StorageLevel, Store, Trace
from .assets.battery import Battery
from .assets.caes import Caes
from .assets.cost_curve import Segment
from .assets.flexible import Flexible
from .assets.heat import Boiler, Cooler, HeatNetwork, HeatStore
from .assets.hydro import Hydro
from .assets.load import Load
from .assets.pv import PvFarm
from .assets.thermal import TerminalValue, Thermal
from .assets.wind import CurvePoint, WindFarm
from .errors import BadInputError, InfeasibleError, MissingDataError, SolverError, VppError
from .executors import LocalExecutor
from .horizon import Horizon
from .markets.forward import Block, Contract
from .markets.positions import Position, Ppa
from .modelling import Dispatch, Mode, SecondStage
from .notices import Notice
from .portfolio.connection import Connection, Grid, Pool
from .portfolio.plant import Decision, Plant
from .protocols import Asset, Executor, RiskMeasure, Sampler
from .risk.cvar import MeanCvar, WorstCase
from .risk.targets import CvarFloor, ExcessProbability, ExpectedExcess, Semideviation
from .scenario_set import Scenarios
from .scenarios.prices.sampler import fit_prices
from .scenarios.prices.settings import PriceModel
from .scenarios.weather.karhunen_loeve import WindModel, fit_karhunen_loeve
from .scenarios.weekly import WeeklySampler
from .series import Steps
from .solvers.api import evaluate, solve
from .solvers.saa.problem import Problem, SaaSettings
from .solvers.saa.procedures import SaaResult, run_saa
from .solvers.solution import Solution

__all__ = [
    "Asset",
    "BadInputError",
    "Battery",
    "Block",
    "Boiler",
    "Caes",
    "Connection",
    "Contract",
    "Cooler",
    "CurvePoint",
    "CvarFloor",
    "Decision",
    "Dispatch",
    "ExcessProbability",
    "Executor",
    "ExpectedExcess",
    "Flexible",
    "Grid",
    "HeatNetwork",
    "HeatStore",
    "Horizon",
    "Hydro",
    "InfeasibleError",
    "Load",
    "LocalExecutor",
    "MeanCvar",
    "MissingDataError",
    "Mode",
    "NamedAsset",
    "Notice",
    "Outage",
    "Plant",
    "Pool",
    "Position",
    "Ppa",
    "PriceModel",
    "Problem",
    "PvFarm",
    "RiskMeasure",
    "SaaResult",
    "SaaSettings",
    "Sampler",
    "Scenarios",
    "SecondStage",
    "Segment",
    "Semideviation",
    "Solution",
    "SolverError",
    "Steps",
    "StorageLevel",
    "Store",
    "TerminalValue",
    "Thermal",
    "Trace",
    "VppError",
    "WeeklySampler",
    "WindFarm",
    "WindModel",
    "WorstCase",
    "evaluate",
    "fit_karhunen_loeve",
    "fit_prices",
    "run_saa",
    "solve",
]
