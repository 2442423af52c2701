from examples import demo


def test_the_demo_prints_six_converged_fits_that_grow_sparser_with_the_penalty(capsys):
    solutions = demo.main(small=True)
    assert capsys.readouterr().out.count("CONVERGED") == 6
    for light, heavy in zip(solutions[::2], solutions[1::2], strict=True):
        assert (heavy.x != 0).sum() < (light.x != 0).sum()
