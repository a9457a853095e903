import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from c_programs import diagram_programs, edge_program, lowered, observer

from bitloop.blocks import _functions as blocks
from bitloop.blocks._diagram import Diagram
from bitloop.blocks._errors import ModelError
from bitloop.blocks._formats import Format
from bitloop.blocks._real import real_program
from bitloop.sim._compiler import load
from bitloop.sim._cosim import benches
from bitloop.sim._emitter import emit
from bitloop.sim._interpreter import run
from bitloop.sim._stimuli import extreme_words, random_words

WARNINGS = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"]
STRICT = ["-std=c99", *WARNINGS]
HOSTILE = [
    *["int", "int_", "class", "NULL", "errno", "INT16_MAX", "int32_t", "__LINE__", "_Bool", "s", "in", "out", "main"],
    *["a b", "a.b", "a_b", "2x", "θ", "速度", "é", "*/ int broken; /*", "why??/", "end\\", "two\n#error lines", "\0"],
    *["odd_step", "odd_sat16", "odd_in_FRAC", "BITLOOP_odd_H", "unused", "x" * 1500],
]


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def call(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[:3000]
    return done


def write(folder, programs, guarantees=()):
    """Each controller's two files, and all.c, which includes every source."""
    codes = [emit(program, guarantees, stem=f"c{k}") for k, program in enumerate(programs)]
    for code in codes:
        (folder / f"{code.stem}.h").write_text(code.header, "ascii")
        (folder / f"{code.stem}.c").write_text(code.source, "ascii")
    (folder / "all.c").write_text("".join(f'#include "{code.stem}.c"\n' for code in codes))
    return codes


def checker(program, code, words):
    """A C function that counts the outputs that differ from the interpreter's, in their low 32 bits."""
    rows = [
        [*inputs, *(values[port.operation] for port in program.outputs)]
        for inputs, values in zip(words.T.tolist(), run(program, words.T), strict=True)
    ]
    table = ", ".join("{" + ", ".join(f"{word % 2**32}u" for word in row) + "}" for row in rows)
    fields = [f"in.{field} = row[{k}];" for k, field in enumerate(code.inputs.values())]
    tests = [f"wrong += (uint32_t)out.{f} != row[{k}];" for k, f in enumerate(code.outputs.values(), len(fields))]
    return f"""static int check_{code.stem}(void) {{
        static const uint32_t rows[][{len(rows[0])}] = {{{table}}};
        {code.name}_state s; {code.name}_in in; {code.name}_out out; int wrong = 0;
        {code.name}_init(&s);
        for (int t = 0; t < {len(rows)}; t++) {{
            const uint32_t *row = rows[t];
            {" ".join(fields)} {code.name}_step(&s, &in, &out); {" ".join(tests)}
        }}
        return wrong;
    }}\n"""


def checks(folder, programs, steps):
    """Source that ends by defining wrong(), the count over all the programs."""
    codes = write(folder, programs)
    functions = (
        checker(p, code, np.hstack([extreme_words(p, steps, 2), random_words(p, steps // 2, 2)]))
        for p, code in zip(programs, codes, strict=True)
    )
    total = " + ".join(f"check_{code.stem}()" for code in codes)
    return f'#include "all.c"\n{"".join(functions)}static int wrong(void) {{ return {total}; }}\n'


def pi(name="pi"):
    d = Diagram(name, dt=0.01)
    e, total = d.input("e", range=(-1, 1)), d.delay("total")
    total.next = blocks.saturate(total + blocks.gain(e, 0.02, name="ki"), -2, 2, name="held")
    d.output("u", blocks.gain(e, 1.5, name="kp") + total)
    return lowered(d, total=(-2, 2))


def hostile():
    d = Diagram("odd")
    signal = sum(d.input(name, range=(-1, 1)) for name in HOSTILE[::3])
    for name in HOSTILE[1::3]:
        signal = blocks.lookup(signal, [-1, 0, 1], [0.3, -1, 0.8], name=name)
    for name in HOSTILE[2::3]:
        delay = d.delay(name, range=(-1, 1))
        delay.next, signal = 0.9 * signal, delay
    d.output("y", signal)
    ports = Diagram("*/ 1 θ\\")
    ports.output("y", sum(ports.input(name, range=(-1, 1)) for name in HOSTILE))
    inner = Diagram("odd_too")
    signal = inner.input("x", range=(-1, 1))
    for name in HOSTILE:
        signal = blocks.gain(signal, 0.99, name=name)
    inner.output("y", signal)
    return [lowered(each, structure="blockwise") for each in (d, ports, inner)]


def bare():
    """No inputs; an input that nothing reads; states that swap, that hold still and that form a line."""
    source = Diagram("source")
    source.output("y", source.constant(0.3))
    idle = Diagram("idle")
    abs(idle.input("ignored", range=(-1, 1)) * 0.3)
    word = Format(True, 16, 14)
    a, b, c, still, first, second = (idle.delay(format=word, initial=k / 8) for k in range(6))
    a.next, b.next, c.next, still.next, first.next, second.next = b, c, a, still, a, first
    for k, signal in enumerate([a, still, second]):
        idle.output(f"y{k}", signal)
    return [lowered(source), lowered(idle)]


def field_cases():
    """Programs, each with input words and the output words that they must give."""
    whole = Format(True, 16, 0)
    products = Diagram("products")
    a, b = (products.input(name, format=whole) for name in "ab")
    products.output("product", a * b, format=Format(True, 32, 0))
    products.output("twice", 2 * products.constant(16384), format=Format(True, 32, 0))
    yield lowered(products), [[-32768, 1024], [330, 100]], [[-33554432, 32768], [33000, 32768]]
    for bits, word, wrapped in [(8, 100, -56), (12, 1600, -896)]:
        narrow, format = Diagram(f"narrow{bits}"), Format(True, bits, 0)
        x = narrow.input("x", format=format)
        narrow.output("y", blocks.cast(x + x, format, overflow="wrap"))
        yield lowered(narrow), [[word]], [[wrapped]]
    for bits in (14, 16):
        least, format = Diagram(f"least{bits}"), Format(True, bits, 0)
        x, most = least.input("x", format=format), 2 ** (bits - 1)
        least.output("wide", 0 - x, format=Format(True, 32, 0))
        least.output("negated", -x, format=format)
        least.output("size", abs(x), format=format)
        yield lowered(least), [[-most]], [[most, most - 1, most - 1]]
    silent = Diagram("silent")
    silent.output("y", 3.25 * (silent.input("x", range=(-7.25, 7.25)) - 0.5))
    program = lowered(silent)
    x, y = (program.format(port.operation) for port in (*program.inputs, *program.outputs))
    yield program, [[x.encode(-7.25)]], [[-25.1875 / y.lsb]]


@pytest.fixture(scope="module")
def programs():
    cases = [program for program, _, _ in field_cases()]
    return [*cases, *hostile(), *bare(), *diagram_programs(range(100, 130)), *map(edge_program, range(100, 125))]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_warnings(compiler, programs, tmp_path):
    codes = write(tmp_path, programs, HOSTILE)
    call(tmp_path, tool(compiler), *STRICT, "-DBITLOOP_CONVERSIONS", "-fsyntax-only", "all.c")
    # clang reports an unused inline function only in the file that it was asked to compile.
    for code in codes:
        for name in re.findall(r"static inline \w+ (\w+)", code.source):
            assert code.source.count(f"{name}(") > 1


def test_no_undefined_behaviour_for_any_input_bits(programs, tmp_path):
    (tmp_path / "main.c").write_text(checks(tmp_path, programs, 40) + "int main(void) { return wrong() != 0; }\n")
    call(tmp_path, tool("gcc"), "-std=c99", "-fsanitize=undefined", "-fno-sanitize-recover=all", "main.c", "-o", "main")
    assert not call(tmp_path, "./main").stderr


def test_right_where_int_has_16_bits(tmp_path):
    compiler, simulator = tool("avr-gcc"), tool("simavr")
    programs = [program for program, _, _ in field_cases()]
    programs += [pi(), *diagram_programs(range(12)), *map(edge_program, range(4))]
    main = """
        #include <avr/io.h>
        static void put(char c) { while (!(UCSR0A & (1 << UDRE0))) {} UDR0 = c; }
        int main(void) {
            UCSR0B = 1 << TXEN0;
            for (const char *text = wrong() ? "differs\\n" : "agrees\\n"; *text; text++) put(*text);
            __asm__ volatile("cli\\n sleep");
        }
    """
    (tmp_path / "main.c").write_text(checks(tmp_path, programs, 14) + main)
    call(tmp_path, compiler, *STRICT, "-mmcu=atmega1284p", "-fsyntax-only", "all.c")
    call(tmp_path, compiler, "-std=c99", "-O1", "-mmcu=atmega1284p", "main.c", "-o", "main.elf")
    done = call(tmp_path, simulator, "-m", "atmega1284p", "-f", "16000000", "main.elf")
    assert "agrees" in done.stdout + done.stderr


def test_faults_from_the_field():
    cases = list(field_cases())
    compiled = benches([(program, emit(program)) for program, _, _ in cases])
    for (program, inputs, outputs), bench in zip(cases, compiled, strict=True):
        assert [[values[port.operation] for port in program.outputs] for values in run(program, inputs)] == outputs
        assert bench.run([np.array(inputs).T]).mismatches == 0


def test_a_delayed_input_is_put_in_its_word():
    d, word = Diagram("delayed"), Format(True, 12, 11)
    old = d.delay("old", format=word)
    old.next = d.input("x", format=word)
    d.output("y", old)
    program = lowered(d)
    assert program.extents[program.states[0].update] == word.limits


def test_controllers_and_instances_link_from_cpp(tmp_path):
    programs = [pi(), pi("PI"), *hostile()]
    write(tmp_path, programs, HOSTILE)
    first, second = (values[programs[0].outputs[0].operation] for values in run(programs[0], [[9000]] * 2))
    includes = "".join(f'#include "c{k}.h"\n' for k in (0, 0, 1, 2, 3, 4))
    main = f"""#include <cerrno>\n#include <cstdio>\n#define BITLOOP_CONVERSIONS\n{includes}
        int main() {{
            pi_state a, b; PI_state c; pi_in in = {{9000}}; PI_in other = {{9000}}; pi_out x, y; PI_out z;
            pi_init(&a); pi_init(&b); PI_init(&c);
            pi_step(&a, &in, &x); pi_step(&b, &in, &y); pi_step(&a, &in, &x); PI_step(&c, &other, &z);
            std::printf("%d %d %d", x.u, y.u, z.u);
        }}\n"""
    (tmp_path / "main.cpp").write_text(main)
    call(tmp_path, tool("gcc"), *STRICT, "-c", "c0.c", "c1.c")
    call(tmp_path, tool("g++"), "-std=c++11", *WARNINGS, "main.cpp", "c0.o", "c1.o", "-o", "main")
    assert call(tmp_path, "./main").stdout == f"{second} {first} {first}"


def test_good_names_stay_and_the_rest_differ():
    code = emit(hostile()[1])
    assert len(set(code.inputs.values())) == len(HOSTILE)
    assert all(code.inputs[name] == name for name in ("int_", "a_b", "s", "in", "main", "unused", "x" * 1500))
    assert (code.inputs["θ"], code.inputs["class"], code.name) == ("theta", "class_", "n1_theta")
    assert "int broken;" not in re.sub(r"/\*.*?\*/", "", code.header + code.source, flags=re.DOTALL)
    assert emit(pi("double")).name == "double"


def test_conversions_round_and_saturate():
    d = Diagram("scaled")
    words = {"a": Format(True, 12, 4), "b": Format(False, 32, -3), "c": Format(True, 32, 40)}
    d.output("y", sum(d.input(name, format=word) for name, word in words.items()))
    wrappers = "".join(
        f"double {name}(double x) {{ return scaled_{name}_to_real(scaled_{name}_from_real(x)); }}\n" for name in words
    )
    declarations = "".join(f"double {name}(double);" for name in words)
    lib = load(emit(lowered(d)).header + wrappers, declarations, flags=["-DBITLOOP_CONVERSIONS"]).lib
    for name, word in words.items():
        convert = getattr(lib, name)
        near = [end + change for end in (0, -7, *word.limits) for change in (-1, -0.6, -0.5, 0, 0.4, 0.5, 1)]
        for value in [x * word.lsb for x in (*near, math.nextafter(0.5, 0))]:
            assert convert(value) == word.encode(value) * word.lsb
        assert [convert(x) for x in (-math.inf, math.inf, math.nan)] == [*word.range, 0]


def test_the_code_reads_like_the_diagram():
    code = emit(pi(), ["‖y‖₂ ≤ 0.25 " + "while e stays in range " * 9])
    assert re.search(r"in->e \* \d+.*/\* ki: s32\.\d+, 0\.02 \* e \*/", code.source)
    assert re.search(r"const int16_t held = .*/\* held: s16\.13, limits -2 to 2 \*/", code.source)
    assert "||y||2 <= 0.25" in code.header and "#define pi_e_FRAC 14" in code.header
    assert max(map(len, code.header.splitlines())) <= 120
    body = code.source[code.source.index("void pi_step") :].splitlines()[2:-1]
    assert all(re.search(r"/\* \w+: s\d+\.\d+", line) for line in body if line)


@pytest.mark.parametrize("structure", ["blockwise", "accumulate", "carry"])
def test_a_16_bit_controller_needs_no_64_bits_or_floats(structure):
    source = emit(observer("batch_reactor", structure)).source
    assert not re.search(r"int64|long|float|double|<<", source)
    assert source == emit(observer("batch_reactor", structure)).source


def test_a_long_chain_needs_no_recursion():
    d = Diagram("chain")
    signal = d.input("x", range=(-1, 1))
    for _ in range(1500):
        signal = -0.999 * signal
    d.output("y", signal)
    assert emit(lowered(d, structure="blockwise")).source.count("const int16_t") == 1501


def test_what_has_no_c_is_refused():
    d = Diagram("plain")
    d.output("y", d.input("x"))
    with pytest.raises(ModelError, match="Quantize it"):
        emit(real_program(d._schedule()))
    with pytest.raises(ModelError, match="can't name a C file"):
        emit(pi(), stem='a"\n#error')
