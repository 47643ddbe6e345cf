"""The methods that carry a model elsewhere: to a database, to JAX, or to a Bayesian sampler."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np

from gam_core import InputError
from gam_core.extras import install_hint
from jaxgam.annotations import Data, Labels
from jaxgam.fitted.scenario import Scenario
from jaxgam.models.members.fitted import Fitted


class Exports(Fitted):
    def to_sql(
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        pred_type: str = "response",
        *,
        offset: str | None = None,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
        keep: Labels = None,
        name: str = "prediction",
    ) -> str:
        """Write a query that scores a table inside a database. It needs the extra `sql`.

        Parameters
        ----------
        table : str or list of str
            The table or view, such as "policies", "sales.policies" or ["sales", "new policies"].
        dialect : str, default "duckdb"
            Any of sqlglot's, such as "sqlite", "postgres" or "snowflake".
        pred_type, terms, exclude, varying, allow_new_levels
            As in `predict`.
        offset : str, optional
            The column to add to the linear predictor, if the fit's offset was an array or had another name.
        keep : str or list of str, optional
            The table's columns that the result has. By default it has them all.
        name : str, default "prediction"
            The name of the new column. Several have a number after it, or the label of their term.

        Returns
        -------
        str
            One SELECT. A row with a missing value or an unseen level gets NULL. Comments at the top give
            the measured error of any curve that is approximated.

        Raises
        ------
        InputError
            If a term has no form in SQL, such as a surface or a function from `context`. It names the term.

        Examples
        --------
        >>> import sqlite3
        >>> data, database = jaxgam.example_data(), sqlite3.connect(":memory:")
        >>> _ = data.to_sql("plots", database, index=False)
        >>> query = jaxgam.gam("y ~ s(x) + site", data).to_sql("plots", "sqlite", keep="site")
        >>> len(database.execute(query).fetchall())
        300
        """
        if find_spec("sqlglot") is None:
            raise InputError(f"to_sql needs sqlglot. {install_hint('sql')}")
        from jaxgam.scoring.sql_query import to_sql

        scenario = Scenario(self._fit, None, None, None, terms, exclude, varying, allow_new_levels)
        return to_sql(scenario, table, dialect, pred_type, offset, keep, name)

    def to_jax(
        self,
        pred_type: str = "response",
        *,
        offset: str | None = None,
        terms: Labels = None,
        exclude: Labels = None,
        varying: str = "include",
        allow_new_levels: bool = False,
    ) -> tuple[Callable[..., Any], Callable[[Data], dict[str, np.ndarray]]]:
        """Give the model's prediction as a pure JAX function, for `jit`, `grad`, `vmap` and `jax.export`.

        Parameters
        ----------
        pred_type, terms, exclude, varying, allow_new_levels
            As in `predict`. For "terms", the function gives a dict by label.
        offset : str, optional
            As in `to_sql`.

        Returns
        -------
        (function, encode)
            `encode(table)` gives a dict with an array for each column that the model reads, with factors as
            codes. `function(columns)` gives the predictions. Call it inside `jax.enable_x64()` for all
            their digits. `function.approximations` states the measured error of any curve that is not exact.

        Raises
        ------
        InputError
            If a term has no form in JAX, such as a function from `context`. It names the term.

        Examples
        --------
        >>> import jax
        >>> function, encode = jaxgam.gam("y ~ s(x)", jaxgam.example_data()).to_jax()
        >>> with jax.enable_x64():
        ...     print(function(encode({"x": [0.25, 0.75]})).round(2))
        [1.86 0.13]
        """
        from jaxgam.scoring.jax_function import to_jax

        scenario = Scenario(self._fit, None, None, None, terms, exclude, varying, allow_new_levels)
        return to_jax(scenario, pred_type, offset)

    def to_numpyro(self) -> tuple[Callable[..., None], dict[str, np.ndarray]]:
        """Export the model for NumPyro's samplers, with the penalties as priors. It needs the extra `bayes`.

        Returns
        -------
        (function, dict)
            The model and its data, for `MCMC(NUTS(model)).run(key, **data)`.

        Raises
        ------
        InputError
            If NumPyro is missing, or the model is mixed, constrained, or has no likelihood.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> function, data = model.to_numpyro()
        """
        from jaxgam.export.numpyro_model import to_numpyro

        return to_numpyro(self._fit)

    def to_stan(self) -> tuple[str, dict[str, object]]:
        """Export the model as a Stan program, with the penalties as priors.

        Returns
        -------
        (str, dict)
            The program and its data.

        Raises
        ------
        InputError
            If the model is mixed or constrained, or its family is not exported.

        Examples
        --------
        >>> model = jaxgam.gam("y ~ s(x)", jaxgam.example_data())
        >>> program, data = model.to_stan()
        >>> "parameters {" in program
        True
        """
        from jaxgam.export.stan_program import to_stan

        return to_stan(self._fit)
