"""Download settings. Each field is an environment variable with the prefix `VPP_`."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import AliasChoices, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from vpp_models.errors import BadInputError


def get_default_cache_directory() -> Path:
    """Return the XDG cache directory of vpp-planner."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vpp-planner"


class DownloadSettings(BaseSettings):
    """Service URLs, credentials and download limits."""

    model_config = SettingsConfigDict(
        env_prefix="VPP_", env_ignore_empty=True, frozen=True, use_attribute_docstrings=True
    )

    omie_url: str = "https://www.omie.es"
    """The root of OMIE's website."""
    esios_url: str = "https://api.esios.ree.es"
    """The root of the ESIOS API."""
    ecmwf_urls: Annotated[tuple[str, ...], NoDecode] = (
        "https://data.ecmwf.int/forecasts",
        "https://ecmwf-forecasts.s3.eu-central-1.amazonaws.com",
        "https://storage.googleapis.com/ecmwf-open-data",
    )
    """The roots of ECMWF's open data and its mirrors, in the order to try; separated by commas."""
    tigge_url: str = "https://ecds.ecmwf.int/api"
    """The API of the data store that holds the TIGGE archive."""
    esios_token: SecretStr | None = Field(
        None, validation_alias=AliasChoices("VPP_ESIOS_TOKEN", "ESIOS_TOKEN")
    )
    """A personal token for ESIOS. `ESIOS_TOKEN` sets it too."""
    tigge_key: SecretStr | None = Field(
        None, validation_alias=AliasChoices("VPP_TIGGE_KEY", "CDSAPI_KEY")
    )
    """A personal key of ECMWF's data store. `CDSAPI_KEY` sets it too."""
    cache_dir: Path = Field(default_factory=get_default_cache_directory)
    """The directory of the download cache, which is safe to delete."""
    timeout_s: float = Field(30, gt=0)
    """The connect and read timeout of a request."""
    attempts: int = Field(5, ge=1, le=20)
    """The maximum number of attempts per request."""
    backoff_s: float = Field(1, ge=0)
    """The delay before the first retry. It doubles with each retry."""
    omie_pause_s: float = Field(0.5, ge=0)
    """The pause after each request to OMIE."""
    parallel_requests: int = Field(8, ge=1, le=64)
    """The number of concurrent byte-range requests to ECMWF."""
    download_limit_s: float = Field(4 * 3600, gt=0)
    """The time limit of a complete download."""

    @field_validator("ecmwf_urls", mode="before")
    @classmethod
    def _split_urls(cls, urls: object) -> object:
        return tuple(url.strip() for url in urls.split(",")) if isinstance(urls, str) else urls

    @classmethod
    def from_environment(cls) -> Self:
        """Load the settings. Raise `BadInputError` naming the variable with an invalid value."""
        try:
            return cls()
        except ValidationError as error:
            first = error.errors()[0]
            raise BadInputError(f"VPP_{str(first['loc'][0]).upper()}: {first['msg']}") from None
