import pytest

from sampler_adapters.physics.blas import _openblas_controls, single_thread


def test_the_thread_count_is_put_back_when_the_last_caller_leaves():
    threads, _ = _openblas_controls()
    usual = threads()
    if usual == 1:
        pytest.skip("this BLAS has one thread, or does not say")
    with single_thread:
        with pytest.raises(KeyboardInterrupt), single_thread:
            raise KeyboardInterrupt
        assert threads() == 1
    assert threads() == usual
