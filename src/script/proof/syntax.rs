//! One pass over Lua's grammar, which tracks scopes and reports each use of a value.
//!
//! A method gives `None` if it meets what it does not expect, and the source is then unproven.

use super::lexer::Token;
use super::values::{Facts, Findings, Id, Value};

const UNARY: [&str; 3] = ["not", "-", "#"];
const BINARY: [&str; 15] = ["+", "-", "*", "/", "%", "^", "..", "==", "~=", "<", "<=", ">", ">=", "and", "or"];

#[derive(Clone, Copy)]
struct Local<'a> {
    name: &'a [u8],
    id: Id,
    value: Value<'a>,
    in_main_chunk: bool,
}

/// What an assignment to an expression would change.
#[derive(Clone, Copy)]
enum Place<'a> {
    Local(Id),
    FieldOf(Value<'a>),
    Other,
}

pub struct Parser<'a, 'p> {
    tokens: &'p [Token<'a>],
    at: usize,
    scope: Vec<Local<'a>>,
    in_main_chunk: bool,
    known: &'p Facts,
    findings: Findings<'a>,
}

/// Tokens and scopes.
impl<'a, 'p> Parser<'a, 'p> {
    pub fn run(tokens: &'p [Token<'a>], known: &'p Facts) -> Option<Findings<'a>> {
        let findings = Findings::default();
        let mut parser = Parser { tokens, at: 0, scope: Vec::new(), in_main_chunk: true, known, findings };
        parser.statements()?;
        (parser.at == tokens.len()).then_some(parser.findings)
    }

    fn peek(&self, ahead: usize) -> Token<'a> {
        self.tokens.get(self.at + ahead).copied().unwrap_or(Token::End)
    }

    fn accept_any(&mut self, symbols: &[&str]) -> Option<&'static str> {
        let Token::Symbol(symbol) = self.peek(0) else { return None };
        symbols.contains(&symbol).then(|| self.at += 1).map(|()| symbol)
    }

    fn accept(&mut self, symbol: &str) -> bool {
        self.expect(symbol).is_some()
    }

    fn expect(&mut self, symbol: &str) -> Option<()> {
        self.accept_any(&[symbol]).map(drop)
    }

    fn name(&mut self) -> Option<(&'a [u8], Id)> {
        let Token::Name(name) = self.peek(0) else { return None };
        self.at += 1;
        Some((name, self.at))
    }

    fn names(&mut self) -> Option<Vec<(&'a [u8], Id)>> {
        let mut names = vec![self.name()?];
        while self.accept(",") {
            names.push(self.name()?);
        }
        Some(names)
    }

    fn declare(&mut self, (name, id): (&'a [u8], Id), mut value: Value<'a>) {
        if self.known.reassigned.contains(&id) || matches!(value, Value::Options(_) | Value::KeyIterator) {
            self.findings.lose(value);
            value = Value::Unknown;
        }
        self.scope.push(Local { name, id, value, in_main_chunk: self.in_main_chunk });
    }

    fn variable(&mut self) -> Option<(Value<'a>, Place<'a>)> {
        let (name, _) = self.name()?;
        let Some(&local) = self.scope.iter().rfind(|local| local.name == name) else {
            return Some((self.findings.global(name), Place::Other));
        };
        if local.in_main_chunk && !self.in_main_chunk {
            self.findings.capture(local.value);
        }
        Some((local.value, Place::Local(local.id)))
    }

    fn scoped(&mut self, parse: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let outer = self.scope.len();
        parse(self)?;
        self.scope.truncate(outer);
        Some(())
    }
}

/// Statements.
impl<'a> Parser<'a, '_> {
    fn at_end_of_block(&self) -> bool {
        matches!(self.peek(0), Token::End | Token::Symbol("end" | "else" | "elseif" | "until"))
    }

    fn statements(&mut self) -> Option<()> {
        while !self.at_end_of_block() {
            self.statement()?;
            self.accept(";");
        }
        Some(())
    }

    fn block_after(&mut self, opening: &str) -> Option<()> {
        self.expect(opening)?;
        self.scoped(Self::statements)?;
        self.expect("end")
    }

    fn statement(&mut self) -> Option<()> {
        match self.accept_any(&["if", "while", "for", "repeat", "function", "local", "return", "break"]) {
            Some("if") => self.conditional(),
            Some("while") => self.lose_expression().and_then(|()| self.block_after("do")),
            Some("for") => self.scoped(Self::for_loop),
            Some("repeat") => self.scoped(|parser| {
                parser.statements()?;
                parser.expect("until")?;
                parser.lose_expression()
            }),
            Some("function") => self.function_statement(),
            Some("local") => self.local(),
            Some("return") if !self.at_end_of_block() && self.peek(0) != Token::Symbol(";") => self.lose_expressions(),
            Some(_) => Some(()),
            None if self.peek(0) == Token::Symbol("do") => self.block_after("do"),
            None => self.call_or_assignment(),
        }
    }

    fn conditional(&mut self) -> Option<()> {
        loop {
            self.lose_expression()?;
            self.expect("then")?;
            self.scoped(Self::statements)?;
            if !self.accept("elseif") {
                return self.expect("end").or_else(|| self.block_after("else"));
            }
        }
    }

    fn for_loop(&mut self) -> Option<()> {
        let names = self.names()?;
        let counts = self.accept_any(&["=", "in"])? == "=";
        let mut values = self.expressions()?;
        let over_keys = !counts && values == [Value::KeyIterator];
        for value in values.drain(usize::from(over_keys)..) {
            self.findings.lose(value);
        }
        for (position, name) in names.into_iter().enumerate() {
            let plain = if counts { Value::Immutable } else { Value::Unknown };
            self.declare(name, if over_keys && position == 1 { Value::Key } else { plain });
        }
        self.block_after("do")
    }

    fn local(&mut self) -> Option<()> {
        if self.accept("function") {
            let name = self.name()?;
            self.declare(name, Value::Function(self.at));
            return self.function_body(false).map(drop);
        }
        let names = self.names()?;
        let values = if self.accept("=") { self.expressions()? } else { Vec::new() };
        let rest = values.last().and_then(|last| last.rest()).unwrap_or(Value::Immutable);
        for (position, name) in names.into_iter().enumerate() {
            self.declare(name, values.get(position).map_or(rest, |value| value.first()));
        }
        Some(())
    }

    fn function_statement(&mut self) -> Option<()> {
        let (mut value, mut place) = self.variable()?;
        let mut is_method = false;
        while let Some(separator) = self.accept_any(&[".", ":"]) {
            place = Place::FieldOf(value);
            let (name, _) = self.name()?;
            value = self.findings.index(value, Some(name));
            is_method = separator == ":";
        }
        self.assign(place);
        self.function_body(is_method).map(drop)
    }

    fn call_or_assignment(&mut self) -> Option<()> {
        loop {
            let (_, place) = self.suffixed()?;
            let Some(separator) = self.accept_any(&[",", "="]) else { return Some(()) };
            self.assign(place);
            if separator == "=" {
                return self.lose_expressions();
            }
        }
    }

    fn assign(&mut self, place: Place) {
        match place {
            Place::Local(id) => self.findings.reassign(id),
            Place::FieldOf(table) => self.findings.lose(table),
            Place::Other => {}
        }
    }
}

/// Expressions.
impl<'a> Parser<'a, '_> {
    fn lose_expression(&mut self) -> Option<()> {
        self.expression().map(|value| self.findings.lose(value))
    }

    fn lose_expressions(&mut self) -> Option<()> {
        for value in self.expressions()? {
            self.findings.lose(value);
        }
        Some(())
    }

    fn expressions(&mut self) -> Option<Vec<Value<'a>>> {
        let mut values = vec![self.expression()?];
        while self.accept(",") {
            values.push(self.expression()?);
        }
        Some(values)
    }

    /// Precedence does not matter here, since every operator loses its operands.
    fn expression(&mut self) -> Option<Value<'a>> {
        let mut value = self.operand()?;
        let mut result = Value::Immutable;
        while let Some(operator) = self.accept_any(&BINARY) {
            let right = self.operand()?;
            self.findings.lose(value);
            self.findings.lose(right);
            if matches!(operator, "and" | "or") {
                result = Value::Unknown;
            }
            value = result;
        }
        Some(value)
    }

    fn operand(&mut self) -> Option<Value<'a>> {
        let Some(operator) = self.accept_any(&UNARY) else { return self.simple() };
        let value = self.operand()?;
        if (operator, value) != ("#", Value::Keys) {
            self.findings.lose(value);
        }
        Some(Value::Immutable)
    }

    fn simple(&mut self) -> Option<Value<'a>> {
        let value = match self.peek(0) {
            Token::String(Some(bytes)) => Value::Literal(bytes),
            // A command gets such a number spelled just so.
            Token::Number(digits) if digits.len() < 15 && crate::resp::integer::parse(digits).is_some() => {
                Value::Literal(digits)
            }
            Token::String(None) | Token::Number(_) | Token::Symbol("nil" | "true" | "false") => Value::Immutable,
            Token::Symbol("...") => Value::Many,
            Token::Symbol("{") => return self.table(),
            Token::Symbol("function") => return self.expect("function").and_then(|()| self.function_body(false)),
            _ => return self.suffixed().map(|(value, _)| value),
        };
        self.at += 1;
        Some(value)
    }

    /// A variable or a parenthesis, with any indexing and calls after it.
    fn suffixed(&mut self) -> Option<(Value<'a>, Place<'a>)> {
        let (mut value, mut place) = if self.accept("(") {
            let inner = self.expression()?.first();
            self.expect(")").map(|()| (inner, Place::Other))?
        } else {
            self.variable()?
        };
        loop {
            let base = value.first();
            (value, place) = if self.accept(".") {
                let (name, _) = self.name()?;
                (self.findings.index(base, Some(name)), Place::FieldOf(base))
            } else if self.accept("[") {
                self.lose_expression()?;
                self.expect("]")?;
                (self.findings.index(base, None), Place::FieldOf(base))
            } else if self.accept(":") {
                self.name()?;
                self.findings.lose(base);
                (self.call(Value::Unknown)?, Place::Other)
            } else if matches!(self.peek(0), Token::String(_) | Token::Symbol("(" | "{")) {
                (self.call(base)?, Place::Other)
            } else {
                return Some((value, place));
            };
        }
    }

    fn call(&mut self, function: Value) -> Option<Value<'a>> {
        let arguments = if !self.accept("(") {
            vec![self.simple()?]
        } else if self.accept(")") {
            Vec::new()
        } else {
            self.expressions().filter(|_| self.accept(")"))?
        };
        Some(self.findings.call(function, &arguments, self.in_main_chunk))
    }

    fn table(&mut self) -> Option<Value<'a>> {
        self.expect("{")?;
        // The values of all the fields that may be called `callback`.
        let mut callbacks = Vec::new();
        while !self.accept("}") {
            let may_be_callback = match (self.peek(0), self.peek(1)) {
                (Token::Name(name), Token::Symbol("=")) => {
                    self.at += 2;
                    name.eq_ignore_ascii_case(b"callback")
                }
                (Token::Symbol("["), _) => {
                    self.at += 1;
                    self.lose_expression()?;
                    self.expect("]").and_then(|()| self.expect("="))?;
                    callbacks.push(Value::Unknown);
                    true
                }
                _ => false,
            };
            let value = self.expression()?;
            if may_be_callback {
                callbacks.push(value)
            } else {
                self.findings.lose(value)
            }
            self.accept_any(&[",", ";"]);
        }
        if let [Value::Function(id)] = callbacks[..] {
            return Some(Value::Options(id));
        }
        for value in callbacks {
            self.findings.lose(value);
        }
        Some(Value::Unknown)
    }

    fn function_body(&mut self, is_method: bool) -> Option<Value<'a>> {
        let id = self.at;
        let was_in_main_chunk = std::mem::replace(&mut self.in_main_chunk, false);
        self.scoped(|parser| {
            parser.expect("(")?;
            if is_method {
                parser.declare((b"self", parser.at), Value::Unknown);
            }
            let mut value = if parser.known.callbacks.contains(&id) { Value::Keys } else { Value::Unknown };
            while !parser.accept(")") {
                if parser.accept("...") {
                    // Lua 5.1 gives a function with `...` this local as well.
                    parser.declare((b"arg", parser.at), Value::Unknown);
                } else {
                    let name = parser.name()?;
                    parser.declare(name, std::mem::replace(&mut value, Value::Unknown));
                    parser.accept(",");
                }
            }
            parser.statements()?;
            parser.expect("end")
        })?;
        self.in_main_chunk = was_in_main_chunk;
        Some(Value::Function(id))
    }
}
