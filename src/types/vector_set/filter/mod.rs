//! The expressions of `VSIM ... FILTER`, such as `.year >= 1980 and "drama" in .genres`.
//!
//! An expression is put into postfix order by Dijkstra's shunting yard, and run on a stack, so nothing recurses. As in
//! Redis, the only check of its grammar is that every operator has its operands and that one value is left.

mod attributes;
mod tokens;
mod value;

use smallvec::SmallVec;
use tokens::{Operator, Token, Tokens};
use value::Value;

use crate::fiber;

pub const MAX_BYTES: usize = 1 << 20;
/// The most operators and parentheses that can wait for their operands at once.
pub const MAX_DEPTH: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// With the offset of the text to show.
    Syntax(usize),
    TooLong,
    TooDeep,
}

/// A fault of the whole expression, and not of one place in it.
const MALFORMED: Refusal = Refusal::Syntax(0);

enum Instruction<'a> {
    Constant(Value<'a>),
    List(Vec<Value<'a>>),
    Field(&'a [u8]),
    Apply(Operator),
}

pub struct Filter<'a> {
    program: Vec<Instruction<'a>>,
    /// The values that the program leaves on the stack.
    height: usize,
    fields: usize,
    text_bytes: usize,
}

impl<'a> Filter<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Filter<'a>, Refusal> {
        if text.len() > MAX_BYTES {
            return Err(Refusal::TooLong);
        }
        // A bad token is reported before any other fault.
        let tokens: Vec<Token> = fiber::stepping(Tokens::new(text)).collect::<Result<_, _>>()?;
        let mut filter = Filter { program: Vec::new(), height: 0, fields: 0, text_bytes: text.len() };
        // `None` stands for an open parenthesis.
        let mut waiting: Vec<Option<Operator>> = Vec::new();
        for token in fiber::stepping(tokens.into_iter()) {
            match token {
                Token::Operand(instruction) => filter.add_operand(instruction),
                Token::Open => waiting.push(None),
                Token::Close => {
                    while let Some(operator) = waiting.pop().ok_or(MALFORMED)? {
                        filter.add_operator(operator)?;
                    }
                }
                Token::Operator(next) => {
                    while let Some(Some(operator)) = waiting.pop_if(|last| last.is_some_and(|last| last.precedes(next)))
                    {
                        filter.add_operator(operator)?;
                    }
                    waiting.push(Some(next));
                }
            }
            if waiting.len() > MAX_DEPTH {
                return Err(Refusal::TooDeep);
            }
        }
        while let Some(operator) = waiting.pop() {
            filter.add_operator(operator.ok_or(MALFORMED)?)?;
        }
        if filter.height == 1 { Ok(filter) } else { Err(MALFORMED) }
    }

    fn add_operand(&mut self, instruction: Instruction<'a>) {
        if let Instruction::Field(_) = instruction {
            self.fields += 1;
        }
        self.height += 1;
        self.program.push(instruction);
    }

    fn add_operator(&mut self, operator: Operator) -> Result<(), Refusal> {
        let operands = if operator == Operator::Not { 1 } else { 2 };
        self.height = self.height.checked_sub(operands).ok_or(MALFORMED)? + 1;
        self.program.push(Instruction::Apply(operator));
        Ok(())
    }

    /// What it takes to judge attributes of this size, in the steps of a fiber.
    pub fn steps(&self, attribute_bytes: usize) -> usize {
        self.program.len() + (self.text_bytes + self.fields * attribute_bytes) / attributes::BYTES_PER_STEP
    }

    /// Whether the expression is true of a JSON object. It is not if any field that it names is missing.
    pub fn accepts(&self, json: &[u8]) -> bool {
        self.evaluate(json).is_some_and(|value| value.is_true())
    }

    fn evaluate<'v>(&'v self, json: &'v [u8]) -> Option<Value<'v>> {
        let mut stack: SmallVec<[Value; 8]> = SmallVec::new();
        for instruction in fiber::stepping(self.program.iter()) {
            let value = match instruction {
                Instruction::Constant(value) => *value,
                Instruction::List(items) => Value::List(items),
                Instruction::Field(name) => attributes::field(json, name)?,
                Instruction::Apply(Operator::Not) => Value::from(!stack.pop()?.is_true()),
                Instruction::Apply(operator) => {
                    let right = stack.pop()?;
                    apply(*operator, stack.pop()?, right)
                }
            };
            stack.push(value);
        }
        stack.pop()
    }
}

fn apply(operator: Operator, left: Value, right: Value) -> Value<'static> {
    match operator {
        Operator::Power => Value::Number(left.number().powf(right.number())),
        Operator::Times => Value::Number(left.number() * right.number()),
        Operator::Over => Value::Number(left.number() / right.number()),
        Operator::Remainder => Value::Number(left.number() % right.number()),
        Operator::Plus => Value::Number(left.number() + right.number()),
        Operator::Minus => Value::Number(left.number() - right.number()),
        Operator::Above => Value::from(left.number() > right.number()),
        Operator::AtLeast => Value::from(left.number() >= right.number()),
        Operator::Below => Value::from(left.number() < right.number()),
        Operator::AtMost => Value::from(left.number() <= right.number()),
        Operator::Equal => Value::from(left.equals(right)),
        Operator::Unequal => Value::from(!left.equals(right)),
        Operator::In => Value::from(right.contains(left)),
        Operator::And => Value::from(left.is_true() && right.is_true()),
        Operator::Or => Value::from(left.is_true() || right.is_true()),
        Operator::Not => unreachable!("it has one operand"),
    }
}
