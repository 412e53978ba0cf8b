"""A private Ray, in a process that has also used another cluster."""

import os

import pytest

from vmp_ray.cluster.session import RaySession, environment


@pytest.mark.ray
@pytest.mark.slow
def test_no_token_outlives_its_cluster():
    with environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0" * 64}):
        from ray._raylet import AuthenticationTokenLoader

        tokens = AuthenticationTokenLoader.instance()
        tokens.reset_cache()
        assert tokens.get_raw_token() == "0" * 64
        with RaySession(None) as session:
            session.connect()
            assert tokens.get_raw_token() == os.environ["RAY_AUTH_TOKEN"] != "0" * 64
        assert tokens.get_raw_token() == "0" * 64
