<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
		<Particle mass="40"/>
	</Particles>
	<Constraints>
		<Constraint d=".2" p1="8" p2="9"/>
	</Constraints>
	<Forces>
		<Force forceGroup="0" name="HarmonicBondForce" type="HarmonicBondForce" usesPeriodic="0" version="2">
			<Bonds>
				<Bond d=".32145408318667534" k="8000" p1="0" p2="1"/>
				<Bond d=".5939696961966999" k="2000" p1="0" p2="2"/>
				<Bond d=".7760588073094807" k="500" p1="0" p2="3"/>
				<Bond d=".32145408318667534" k="8000" p1="1" p2="2"/>
				<Bond d=".5939696961966999" k="2000" p1="1" p2="3"/>
				<Bond d=".7760588073094807" k="500" p1="1" p2="4"/>
				<Bond d=".32145408318667534" k="8000" p1="2" p2="3"/>
				<Bond d=".5939696961966999" k="2000" p1="2" p2="4"/>
				<Bond d=".7760588073094807" k="500" p1="2" p2="5"/>
				<Bond d=".32145408318667534" k="8000" p1="3" p2="4"/>
				<Bond d=".5939696961966999" k="2000" p1="3" p2="5"/>
				<Bond d=".7760588073094807" k="500" p1="3" p2="6"/>
				<Bond d=".32145408318667534" k="8000" p1="4" p2="5"/>
				<Bond d=".5939696961966999" k="2000" p1="4" p2="6"/>
				<Bond d=".7760588073094807" k="500" p1="4" p2="7"/>
				<Bond d=".32145408318667534" k="8000" p1="5" p2="6"/>
				<Bond d=".5939696961966999" k="2000" p1="5" p2="7"/>
				<Bond d=".7760588073094807" k="500" p1="5" p2="0"/>
				<Bond d=".32145408318667534" k="8000" p1="6" p2="7"/>
				<Bond d=".5939696961966999" k="2000" p1="6" p2="0"/>
				<Bond d=".7760588073094807" k="500" p1="6" p2="1"/>
				<Bond d=".32145408318667534" k="8000" p1="7" p2="0"/>
				<Bond d=".5939696961966999" k="2000" p1="7" p2="1"/>
				<Bond d=".7760588073094807" k="500" p1="7" p2="2"/>
			</Bonds>
		</Force>
		<Force energy="4*1.5*((0.36/r)^12 - (0.36/r)^6)" forceGroup="0" name="CustomBondForce" type="CustomBondForce" usesPeriodic="0" version="3">
			<PerBondParameters/>
			<GlobalParameters/>
			<EnergyParameterDerivatives/>
			<Bonds>
				<Bond p1="0" p2="8"/>
				<Bond p1="0" p2="9"/>
				<Bond p1="1" p2="8"/>
				<Bond p1="1" p2="9"/>
				<Bond p1="2" p2="8"/>
				<Bond p1="2" p2="9"/>
				<Bond p1="3" p2="8"/>
				<Bond p1="3" p2="9"/>
				<Bond p1="4" p2="8"/>
				<Bond p1="4" p2="9"/>
				<Bond p1="5" p2="8"/>
				<Bond p1="5" p2="9"/>
				<Bond p1="6" p2="8"/>
				<Bond p1="6" p2="9"/>
				<Bond p1="7" p2="8"/>
				<Bond p1="7" p2="9"/>
			</Bonds>
		</Force>
	</Forces>
</System>
