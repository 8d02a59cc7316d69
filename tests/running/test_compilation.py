import pytest

from jaxsemi.running import compilation


@pytest.mark.parametrize("purpose", list(compilation.COMPILER_OPTIONS))
def test_each_platform_gets_only_its_own_options(purpose):
    assert compilation._usable_options(purpose, "gpu") == {"xla_gpu_enable_triton_gemm": False}
    assert compilation._usable_options(purpose, "tpu") == {}
    assert compilation._usable_options(purpose, "cpu").keys() <= compilation.COMPILER_OPTIONS[purpose].keys()


def test_a_gpu_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(compilation.GPU_OPTIONS, "xla_gpu_no_such_option", True)
    assert compilation._usable_options.__wrapped__("study", "gpu") == {"xla_gpu_enable_triton_gemm": False}
